"""Rebuild the coastlines and borders from Natural Earth, as the npm package world-atlas has it.

npm pack world-atlas@2.0.2
tar xzf world-atlas-2.0.2.tgz
python tools/build_outlines.py package/countries-50m.json
"""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from xspde.plotting import outlines

EDGE = 179.99  # degrees of longitude, beyond which a line only closes a polygon at the seam


def arc_numbers(nested: list | int) -> Iterator[int]:
    """TopoJSON writes an arc that is run backwards as its complement."""
    if isinstance(nested, int):
        yield nested if nested >= 0 else ~nested
    else:
        for inner in nested:
            yield from arc_numbers(inner)


def pieces(line: np.ndarray) -> list[np.ndarray]:
    """The line without its steps across the seam, along it, or round the pole."""
    longitude, latitude = np.abs(line).T
    artificial = (longitude[1:] > EDGE) & (longitude[:-1] > EDGE)
    artificial |= (np.abs(np.diff(line[:, 0])) > 180) | (latitude[1:] > 89) | (latitude[:-1] > 89)
    return [part for part in np.split(line, np.flatnonzero(artificial) + 1) if len(part) > 1]


def main(path: Path) -> None:
    topology = json.loads(path.read_text())
    scale, origin = topology["transform"]["scale"], topology["transform"]["translate"]
    countries = topology["objects"]["countries"]["geometries"]
    uses = Counter(number for country in countries for number in arc_numbers(country["arcs"]))
    arrays = {}
    # An arc that two countries share is a border.
    for kind, count in (("coasts", 1), ("borders", 2)):
        arcs = [arc for k, arc in enumerate(topology["arcs"]) if min(uses[k], 2) == count]
        lines = [part for arc in arcs for part in pieces(np.cumsum(arc, axis=0) * scale + origin)]
        ticks = np.rint(np.concatenate(lines) / outlines.TICK).astype(np.int32)
        arrays[kind] = np.diff(ticks, axis=0, prepend=np.zeros((1, 2), np.int32)).T
        arrays[f"{kind}_lengths"] = np.array([len(line) for line in lines], np.int32)
    np.savez_compressed(Path(outlines.__file__).with_suffix(".npz"), **arrays)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
