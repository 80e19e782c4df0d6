"""How often AIC picks an extension on data that have none: selection.py [REPEATS]."""

import sys
import warnings
from pathlib import Path

import numpy as np
import shapely

import xspde

sys.path.insert(0, str(Path(__file__).parents[1] / "notebooks"))
from paper import mesh_free_draw

MODEL = xspde.Model.from_matern(["u", "v"], sd=[1, 2], range=[0.3, 0.45], correlation=0.6)
SPIT = shapely.box(0.4995, -2, 0.5005, 0.7)

if __name__ == "__main__":
    # An extension that the data lack often ends at a bound.
    warnings.simplefilter("ignore", xspde.SPDEWarning)
    repeats, rng, plain_wins = (
        int(sys.argv[1]) if sys.argv[1:] else 10,
        np.random.default_rng(0),
        {},
    )
    for _ in range(repeats):
        ds = mesh_free_draw(MODEL, 0.2, 200, 1, rng)
        ds = ds.isel(site=~shapely.intersects_xy(SPIT, ds.x.values, ds.y.values))
        coast = ds.spde.mesh(max_edge=0.02, boundary=shapely.box(-2, -2, 3, 3) - SPIT)
        plain = ds.spde.fit(progress=False, max_nodes=8000).aic
        for option, value in {
            "scales": 2,
            "anisotropic": True,
            "asymmetric": True,
            "mesh": coast,
        }.items():
            other = ds.spde.fit(progress=False, max_nodes=8000, **{option: value})
            plain_wins.setdefault(option, []).append(plain < other.aic)
    for option, wins in plain_wins.items():
        print(f"{option}: AIC prefers the plain model in {sum(wins)} of {repeats}")
