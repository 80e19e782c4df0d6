import warnings

import numpy as np
import pytest
import reference

import xspde

xugrid = pytest.importorskip("xugrid")


@pytest.mark.parametrize("kind", ["plane", "sphere", "line"])
def test_xugrid_opens_the_mesh_without_warnings(tmp_path, kind):
    dim = 1 if kind == "line" else 2
    model = xspde.Model.from_matern("u", sd=1, range=3, nu=2 - dim / 2, dim=dim)
    ds = reference.simulated(model, 8)
    if kind == "sphere":
        ds = ds.rename(x="lon", y="lat")
        model = xspde.Model.from_matern("u", sd=1, range=300)
    fit = ds.spde.condition(model, nugget=0.1, max_nodes=2500)
    fit.to_netcdf(tmp_path / "fit.nc")

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        grid = xugrid.load_dataset(tmp_path / "fit.nc").ugrid.grid
    cells = grid.edge_node_connectivity if kind == "line" else grid.face_node_connectivity
    np.testing.assert_array_equal(np.sort(cells), np.sort(fit.mesh.cells))
    assert grid.is_projected == (kind != "sphere")
    if kind != "sphere":
        np.testing.assert_array_equal(grid.node_coordinates[:, :dim], fit.mesh.nodes)
    np.testing.assert_array_equal(xspde.open_fit(tmp_path / "fit.nc").mesh.nodes, fit.mesh.nodes)
