"""The gradient with areas, depth and sources, against finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import xarray as xr
from test_gradients import check

from xspde.engines.averages import engine
from xspde.engines.posterior import make_engine
from xspde.estimation.objective import Objective
from xspde.estimation.search import Search
from xspde.estimation.stages import silent
from xspde.fitting import calls, keywords
from xspde.fitting.preparation import prepared
from xspde.parameters import sources, vertical

DEPTH = {"depth": ("top", "bottom")}
CASES = {
    "areas": ("areas", {"anisotropic": True, "asymmetric": True}),
    "depth": ("points", DEPTH | {"scales": 2, "nu": "estimate", "nugget": "correlated"}),
    "sources": ("tree", {"anisotropic": True}),
    "counts": ("tree", DEPTH | {"family": {"a/u": "negative_binomial"}}),
    "powers": ("areas", DEPTH | {"transform": {"u": "boxcox"}}),
    "varying": ("points", DEPTH | {"varying": {"sd": ["x"], "nugget": ["y"]}}),
    "time": ("tree", DEPTH | {"time": "time", "persistent": True}),
}


def data(kind):
    points = np.random.default_rng(0).random((8, 2)).repeat(3, axis=0)
    values = reference.draw(reference.PAIR, points, 0.4, size=3)
    values["u"] = np.round(3 * np.exp(values["u"] / 2)) + 1
    values["u"][:5, 0] = values["v"][3:9] = np.nan
    ds = reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})
    top = np.tile([0, 10, 25, 0, 5, 40], 4)
    ds = ds.assign_coords(top=("site", top), bottom=("site", 1.5 * top + 5))
    ds = ds.assign_coords(time=pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05"]))
    squares = shapely.box(*(points - 0.1).T, *(points + 0.1).T)
    areas = ds.drop_vars(["x", "y"]).assign(geometry=("site", squares))
    if kind == "tree":
        return xr.DataTree.from_dict(
            {"a": ds, "b": areas.drop_vars("v").assign(u=ds.u.variable[::-1])}
        )
    return areas if kind == "areas" else ds


# With a family, the gradient is exact only where all the values are neighbours.
@pytest.mark.parametrize(
    ("case", "neighbours"),
    [(case, count) for case in CASES for count in (5, None) if (case, count) != ("counts", 5)],
)
@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
def test_gradient(case, neighbours, monkeypatch):
    monkeypatch.setattr(engine, "EXACT_LIKELIHOOD", 0)
    monkeypatch.setattr(vertical, "_VALUES_PER_KNOT", 6)
    monkeypatch.setattr(sources, "_LEAST_SITES", (0, 0))
    kind, options = CASES[case]
    options = options | ({"reference": "a"} if kind == "tree" else {})
    ready = prepared(data(kind), ["u", "v"], options)
    call = keywords.parse(*ready[:3])
    inputs, _ = calls.read_estimable(ready.dataset, call)
    search = Search(inputs.data, calls.pose(inputs, call, None), silent)
    space, layout = search.space, search.maximiser.layout
    parameters = search.maximiser.for_engine(space.parameters(space.start))
    made = make_engine(
        inputs.data, parameters, None, plan=replace(search.plan, neighbours=neighbours)
    )
    check(Objective(inputs.data, made, space, None, None, layout, tolerance=1e-17))
