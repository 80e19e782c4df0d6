"""The anisotropy of each scale: its ranges are `ratio` times as long along `angle` as across it.

The coordinates are the system's stretch, log(ratio) · (cos 2·angle, sin 2·angle). They pass
smoothly through isotropy, where the angle means nothing.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xspde.common import Array
from xspde.common.messages import Note
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum
from xspde.parameters import weak
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.field.margins import scale_tags
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import POSITIVE, REAL, Labels, Row, Section
from xspde.priors import Distribution

_BOUND = 2.5  # a ratio of 12 along an axis
_NUDGE = 0.05  # a fixed angle cannot be met from exact isotropy
_LONGEST = Note(
    "is at its bound: the pattern is as drawn out as the model allows, and may be more so.",
    "Check that both coordinates have the same unit.",
    alarm=True,
)


class Anisotropy(ParameterGroup):
    key = "anisotropy"
    of_fields = True

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return options.anisotropic

    def __init__(self, setup: Setup) -> None:
        systems = setup.start.systems if isinstance(setup.start, SystemSum) else None
        self.coordinates, notes = [], BoundNotes.both(_LONGEST)
        for scale, tag in enumerate(scale_tags(setup.options.scales)):
            stretch = None if systems is None else systems[scale % len(systems)].stretch
            for start in (0.0, 0.0) if stretch is None else stretch:
                self.coordinates.append(
                    Coordinate(f"ratio{tag}", start, -_BOUND, _BOUND, notes, nudge=_NUDGE)
                )

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        return _stretched(parameters, theta.reshape(-1, 2).tolist())

    def weak_priors(self, setup: Setup) -> dict[str, Distribution]:
        return {f"ratio{tag}": weak.of_ratio() for tag in scale_tags(setup.options.scales)}

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if not isinstance(parameters.process, SystemSum):
            return []
        systems = parameters.process.systems
        rows = []
        for scale, tag in enumerate(scale_tags(len(systems))):
            if systems[scale].stretch is not None:
                values = partial(_ratio_and_angle, scale)
                rows.append(Row(f"ratio{tag}", values, 0, POSITIVE, Section.SHAPE))
                rows.append(
                    Row(f"angle{tag}", values, 1, REAL, Section.SHAPE, "degrees", period=180)
                )
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        if not isinstance(parameters.process, SystemSum):
            return None
        return [system.stretch for system in parameters.process.systems]

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return _stretched(parameters, stored)


def _stretched(parameters: Parameters, stretches: Sequence[Sequence[float] | None]) -> Parameters:
    systems = tuple(
        system if stretch is None else replace(system, stretch=(stretch[0], stretch[1]))
        for system, stretch in zip(parameters.spde.systems, stretches, strict=True)
    )
    return replace(parameters, process=replace(parameters.spde, systems=systems))


def _ratio_and_angle(scale: int, parameters: Parameters) -> Array:
    return np.array(parameters.spde.systems[scale].anisotropy)
