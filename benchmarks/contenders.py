"""Each library on the common work. A job takes the data, and returns what there is to check.

Maps are predicted with the true parameters, so that their error is the approximation's. For
GPBoost we also try ν = 1.5, which is the wrong model but needs no Bessel function.
"""

from functools import partial

import numpy as np
from problem import AXIS, CORRELATION, NUGGET, RANGE, grid_points

KAPPA = np.sqrt(8) / RANGE
NAMES = ["u", "v"]


def xspde_data(points, values):
    import xarray as xr

    import xspde

    columns = dict(zip(["x", "y", *NAMES], [*points.T, *values.T], strict=False))
    ds = xr.Dataset({name: ("site", column) for name, column in columns.items()})
    return ds, xspde.Model.from_matern(NAMES, sd=1, range=RANGE, correlation=CORRELATION)


def xspde_grid(axis):
    import xarray as xr

    return xr.Dataset(coords={"y": axis, "x": axis})


def xspde_fit(points, values, clock, nu):
    ds, _ = xspde_data(points, values)
    with clock:
        maps = ds.spde.fit(nu=nu, progress=False).predict(xspde_grid(AXIS))
    return maps.u.values.ravel(), maps.u_sd.values.ravel()


def xspde_map(points, values, clock, **options):
    ds, model = xspde_data(points, values)
    with clock:
        maps = ds.spde.condition(model, nugget=NUGGET, mean="zero", **options).predict(
            xspde_grid(AXIS)
        )
    return maps.u.values.ravel(), maps.u_sd.values.ravel()


def xspde_draw(points, values, clock):
    model, grid = xspde_data(points, values)[1], xspde_grid(np.linspace(0, 1, 512))
    with clock:
        grid.spde.simulate(model, seed=0)


def gpboost_coords(points, count):
    if count == 1:
        return points
    return np.vstack([np.column_stack([points, np.full(len(points), k)]) for k in range(count)])


def gpboost_model(points, count, nu, neighbours=20):
    import gpboost

    return gpboost.GPModel(
        gp_coords=gpboost_coords(points, count), cov_fct_shape=nu, num_neighbors=neighbours,
        cov_function="matern" if count == 1 else "ar1_mf_matern",
        gp_approx="vecchia" if count == 1 else "vecchia_euclidean",
    )  # fmt: skip


def gpboost_predict(model, count, **given):
    at = gpboost_coords(grid_points(), count)
    found = model.predict(gp_coords_pred=at, predict_var=True, predict_response=False, **given)
    return found["mu"][: len(at) // count], np.sqrt(found["var"][: len(at) // count])


def gpboost_fit(points, values, clock, nu, neighbours=20):
    with clock:
        model = gpboost_model(points, values.shape[1], nu, neighbours)
        model.fit(y=values.T.ravel())
        return gpboost_predict(model, values.shape[1])


def gpboost_truth():
    # Its range is √(2ν)/κ.
    return np.array([NUGGET**2, 1, RANGE / 2, 1 - CORRELATION**2, RANGE / 2, CORRELATION])


def gpboost_map(points, values, clock, nu, neighbours=20):
    with clock:
        model = gpboost_model(points, 2, nu, neighbours)
        return gpboost_predict(model, 2, y=values.T.ravel(), cov_pars=gpboost_truth())


def gstlearn_setup(points, values, nugget):
    import gstlearn as gl

    sills = np.array([[1, CORRELATION], [CORRELATION, 1]])
    model = gl.Model.createFromParam(
        gl.ECov.MATERN, range=1 / KAPPA, param=1, sills=sills, flagRange=False
    )
    if nugget:
        model.addCovFromParam(gl.ECov.NUGGET, sills=NUGGET**2 * np.eye(2))
    data = gl.Db.create()
    for name, column in zip(["x", "y", *NAMES], [*points.T, *values.T], strict=True):
        data[name] = column
    data.setLocators(["x", "y"], gl.ELoc.X)
    data.setLocators(NAMES, gl.ELoc.Z)
    return gl, model, data


def gstlearn_result(grid):
    mean, sd = (
        grid[next(n for n in grid.getAllNames() if n.endswith(f"u.{kind}"))]
        for kind in ("estim", "stdev")
    )
    return mean, sd


def gstlearn_map(points, values, clock, neighbours):
    gl, model, data = gstlearn_setup(points, values, True)
    grid = gl.DbGrid.create([200, 200], [AXIS[1]] * 2)
    with clock:
        around = gl.NeighMoving.create(nmaxi=neighbours, radius=RANGE)
        around.setBallSearch(True, 30)
        gl.kriging(data, grid, model, around)
    mean, sd = gstlearn_result(grid)
    return mean, np.sqrt(sd**2 - NUGGET**2)  # its sd is that of a measurement


def gstlearn_spde_map(points, values, clock, edge=None):
    gl, model, data = gstlearn_setup(points, values, True)
    grid = gl.DbGrid.create([200, 200], [AXIS[1]] * 2)
    with clock:
        given = {}
        if edge:
            mesh = gl.MeshETurbo([round(1.3 / edge) + 1] * 2, [edge] * 2, [-0.15] * 2)
            given["meshesK"] = gl.VectorMeshes([mesh])
        gl.krigingSPDE(data, grid, model, True, True, 0, **given)
    return gstlearn_result(grid)


def gstlearn_draw(points, values, clock):
    """Its FFT draws one variable, so two independent ones are mixed."""
    gl = gstlearn_setup(points, values, False)[0]
    model = gl.Model.createFromParam(gl.ECov.MATERN, range=1 / KAPPA, param=1, flagRange=False)
    grid = gl.DbGrid.create([512, 512], [1 / 511] * 2)
    with clock:
        gl.simuFFT(None, grid, model, gl.SimuFFTParam(), 2)
        first, second = (grid[name] for name in list(grid.getAllNames())[-2:])
        mixed = CORRELATION * first + np.sqrt(1 - CORRELATION**2) * second
    assert 0.4 < mixed.std() < 2


def gstools_draw(points, values, clock):
    import gstools

    model, axis = gstools.Matern(dim=2, len_scale=1 / KAPPA, nu=1), np.linspace(0, 1, 512)
    with clock:
        for seed in (1, 2):
            gstools.SRF(model).structured([axis, axis], seed=seed)


def fits(true_nu, count):
    """GPBoost takes 20 neighbours by default, and is quickest with few and without ν = 1."""
    work = f"fit and map, ν = {true_nu}" + ", two variables" * (count - 1)
    jobs = {"xspde": partial(xspde_fit, nu=true_nu), "GPBoost": partial(gpboost_fit, nu=true_nu)}
    if true_nu == 1:
        jobs["GPBoost, 10 neighbours, ν = 1.5"] = partial(gpboost_fit, nu=1.5, neighbours=10)
    else:
        jobs["GPBoost, 10 neighbours"] = partial(gpboost_fit, nu=true_nu, neighbours=10)
    return {(work, name): (job, count, true_nu) for name, job in jobs.items()}


# (work, contender): the job, its number of variables, and any true ν other than 1. GSTools has no
# likelihood, no cokriging and no moving neighbourhood, so it only draws.
JOBS = {
    **fits(0.5, 1),
    **fits(1, 1),
    **fits(1.5, 1),
    **fits(1, 2),
    ("map", "xspde"): (xspde_map, 2),
    ("map", "xspde, on a mesh"): (partial(xspde_map, method="sparse"), 2),
    ("map", "GPBoost"): (partial(gpboost_map, nu=1), 2),
    ("map", "GPBoost, 10 neighbours"): (partial(gpboost_map, nu=1, neighbours=10), 2),
    ("map", "gstlearn, 10 neighbours"): (partial(gstlearn_map, neighbours=10), 2),
    ("map", "gstlearn, 20 neighbours"): (partial(gstlearn_map, neighbours=20), 2),
    ("map", "gstlearn, SPDE"): (gstlearn_spde_map, 2),
    ("map", "gstlearn, SPDE, edge 0.008"): (partial(gstlearn_spde_map, edge=0.008), 2),
    ("draw", "xspde"): (xspde_draw, 2),
    ("draw", "gstlearn, FFT"): (gstlearn_draw, 2),
    ("draw", "GSTools"): (gstools_draw, 2),
}
