"""The meshes through which a search goes."""

import numpy as np
import pytest
import xarray as xr

from xspde import Model
from xspde.engines import resolution
from xspde.estimation.stages import worth_running
from xspde.mesh.generate import Request, expected_nodes, generate


def request(edge, dim=2, cap=0.05):
    points = np.random.default_rng(0).random((4000, dim))
    return Request(points, np.full(len(points), edge), cap, extension=0.1, spherical=False)


@pytest.mark.parametrize(("edge", "cap"), [(0.01, 0.05), (0.02, 0.02)])
def test_the_expected_nodes_are_about_those_in_the_box(edge, cap):
    wanted = request(edge, cap=cap)
    nodes = generate(wanted, 1e6)[0].nodes
    in_box = (np.abs(nodes - 0.5) < 0.5).all(axis=1).sum()
    assert expected_nodes(wanted) == pytest.approx(in_box, rel=0.25)


def test_early_stages_stay_well_under_the_last_mesh():
    wanted = request(0.008)
    third = expected_nodes(wanted) / 3
    assert worth_running([2000, 10_000, 50_000], 400, [wanted]) == [2000, third]
    assert worth_running([10_000], third, [wanted]) == []
    assert worth_running([10_000], 2000, [request(0.1, dim=3)]) == [10_000]


@pytest.mark.parametrize(
    ("sd", "range_", "is_twin"), [(0.3, 0.25, True), (0.9, 0.25, False), (0.3, 0.1, False)]
)
def test_only_a_fainter_copy_of_a_scale_loses_its_fine_mesh(sd, range_, is_twin):
    model = Model.from_matern("u", sd=sd, range=range_) + Model.from_matern("u", sd=1, range=0.3)
    x, y, u = np.random.default_rng(0).random((3, 50))
    ds = xr.Dataset({"u": ("site", u)}, {"x": ("site", x), "y": ("site", y)})
    process = ds.spde.condition(model, nugget=0.1)._fitted.posterior.process
    faint, strong = resolution.without_twins([request(0.01), request(0.01)], process)
    assert (faint.sizes == (faint.cap if is_twin else 0.01)).all()
    assert (strong.sizes == 0.01).all()
