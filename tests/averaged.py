"""Means over areas and depths as plain sums over many points, and small data to try them on."""

import numpy as np
import pandas as pd
import reference
import shapely
import xarray as xr
from scipy import integrate, linalg
from scipy.spatial.distance import cdist

import xspde

FINE = 36  # points along each side of the unit square
AXIS = (np.arange(FINE) + 0.5) / FINE
GRID = xr.Dataset(coords={"y": AXIS, "x": AXIS})
POINTS = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
MODEL = xspde.Model.from_matern(["u"], sd=0.6, range=0.4)
PEOPLE = (1 + 9 * np.exp(-((GRID.y - 0.6) ** 2 + (GRID.x - 0.3) ** 2) / 0.05)).rename("people")


def raster(values, name):
    return xr.DataArray(np.reshape(values, (FINE, FINE)), GRID.coords, ("y", "x"), name)


def districts(count=25, seed=0):
    """Uneven polygons made of the fine cells, and which of those (polygons, cells) each holds."""
    nearest = cdist(POINTS, np.random.default_rng(seed).random((count, 2))).argmin(axis=1)
    squares = shapely.box(*np.round(POINTS * FINE - 0.5).T, *np.round(POINTS * FINE + 0.5).T)
    holds = nearest == np.unique(nearest)[:, None]
    shapes = [
        shapely.transform(shapely.union_all(squares[own]), lambda p: p / FINE) for own in holds
    ]
    return np.array(shapes), holds


def table(shapes, **columns):
    return xr.Dataset(
        {name: ("area", own) for name, own in (columns | {"geometry": shapes}).items()}
    )


def shares(holds, weights=1):
    amounts = holds * np.ravel(weights)
    return amounts / amounts.sum(axis=1, keepdims=True)


def field(model=MODEL, seed=0):
    return reference.draw(model, POINTS, 0, seed)["u"]


def krige(among, cross, prior, values, design, wanted):
    """The mean and covariance of targets whose design is `wanted`. The mean's prior is flat."""
    count = design.shape[1]
    bordered = np.block([[among, design], [design.T, np.zeros((count, count))]])
    both = np.hstack([cross, wanted])
    weights = np.linalg.solve(bordered, both.T).T
    return weights[:, : len(values)] @ values, prior - weights @ both.T


def check(found, name, mean, covariance):
    """At nine targets in ten, the mean is within 0.1 sd and the sd within 15%."""
    sd = np.sqrt(covariance.diagonal())
    assert np.quantile(abs(found[name].values.ravel() - mean) / sd, 0.9) < 0.1
    assert np.quantile(abs(found[f"{name}_sd"].values.ravel() / sd - 1), 0.9) < 0.15


def matern_three_halves(distance, range_):
    scaled = np.sqrt(12) * np.abs(distance) / range_
    return (1 + scaled) * np.exp(-scaled)


def within_intervals(top, bottom, count=12):
    """Depths in the middles of equal slices of each interval, and the matrix that averages them."""
    depths = top[:, None] + np.outer(bottom - top, (np.arange(count) + 0.5) / count)
    return depths.ravel(), np.kron(np.eye(len(top)), np.full(count, 1 / count))


def in_depth(model, vertical, points, depths):
    """The covariance of one variable on one scale, between some points at some depths."""
    low, high = vertical.knots[[0, -1]]

    def unit(depth):
        return np.interp(depth, [low, high], [1, vertical.growth])

    axis = np.linspace(depths.min(), depths.max(), 5000)
    levels = np.interp(
        depths, axis, integrate.cumulative_simpson(1 / unit(axis), x=axis, initial=0)
    )
    apart = np.subtract.outer(levels, levels) * unit(vertical.middle)
    places, place = np.unique(points, axis=0, return_inverse=True)
    across = reference.covariance(model, places)[np.ix_(place, place)]
    own = vertical.profile_sd[0] ** 2 * np.equal.outer(place, place)
    total = across * matern_three_halves(apart, vertical.ranges[0, 0])
    total += own * matern_three_halves(apart, vertical.profile_range[0])
    return total * np.outer(*2 * [sd_factors(vertical, depths)])


def sd_factors(vertical, depths):
    return np.exp(np.interp(depths, vertical.knots, vertical.log_sds[0]))


def profiles(count=30, layers=4, seed=0, depth_range=60):
    """Horizons of uneven thickness, whose mean falls with depth."""
    rng = np.random.default_rng(seed)
    places = rng.random((count, 2))
    bottom = np.cumsum(rng.integers(8, 35, (count, layers)), axis=1)
    top = np.column_stack([np.zeros(count), bottom[:, :-1]]).ravel()
    depths, averaging = within_intervals(top, bottom.ravel(), 4)
    axis = np.linspace(0, depths.max(), 60)
    down = matern_three_halves(np.subtract.outer(axis, axis), depth_range)
    across = reference.covariance(MODEL, places) + 0.2**2 * np.eye(count)
    curves = linalg.cholesky(across, True) @ rng.normal(size=(count, 60)) @ linalg.cholesky(down)
    at_depths = [
        np.interp(own, axis, curve)
        for own, curve in zip(depths.reshape(count, -1), curves, strict=True)
    ]
    values = averaging @ (np.ravel(at_depths) + 2 * np.exp(-depths / 40))
    x, y = places.repeat(layers, axis=0).T
    u = values + 0.1 * rng.normal(size=len(top))
    return pd.DataFrame({"x": x, "y": y, "top": top, "bottom": bottom.ravel(), "u": u})


def sources(seed=0, stations=60, side=3, offset=2.0, slope=1.5, bias=0.3):
    """A tree of stations and a biased grid, whose cells have so many fine ones along a side.

    Also returns the true field, and the stations' numbers among the fine points.
    """
    rng, truth = np.random.default_rng([seed, 2]), field(seed=seed)
    at = rng.choice(len(POINTS), stations, replace=False)
    points = reference.stations(POINTS[at], u=truth[at] + 0.1 * rng.normal(size=stations))
    grid = (offset + slope * raster(truth, "u")).coarsen(x=side, y=side).mean()
    centres = np.stack(np.meshgrid(grid.x, grid.y), axis=-1).reshape(-1, 2)
    departures = bias**2 * matern_three_halves(cdist(centres, centres), 0.8)
    root = linalg.cholesky(departures + 0.05**2 * np.eye(grid.size), True)
    grid += (root @ rng.normal(size=grid.size)).reshape(grid.shape)
    return xr.DataTree.from_dict({"stations": points, "model": grid.to_dataset()}), truth, at


def blocks(side):
    """(cells, fine points): which fine points each cell of a coarser grid holds."""
    one = np.kron(np.eye(FINE // side), np.ones(side))
    return np.kron(one, one) > 0


def fuse(model, tree, at, slope, departures, nuggets, likeness=0):
    """The field at the fine points. `departures` are the sds and ranges of the grid's own parts."""
    grid, prior = tree["model"].u, reference.covariance(model, POINTS)
    cells = shares(blocks(FINE // grid.sizes["x"]))
    rows = np.vstack([np.eye(len(POINTS))[at], slope * cells])
    centres = np.stack(np.meshgrid(grid.x, grid.y), axis=-1).reshape(-1, 2)
    own = sum(sd**2 * matern_three_halves(cdist(centres, centres), r) for sd, r in departures)
    own += likeness**2 * cells @ prior @ cells.T
    noise = linalg.block_diag(
        nuggets[0] ** 2 * np.eye(len(at)), own + nuggets[1] ** 2 * np.eye(grid.size)
    )
    values = np.concatenate([tree["stations"].u, grid.values.ravel()])
    design = np.eye(2).repeat([len(at), grid.size], axis=0)
    wanted = np.tile([1, 0], (len(POINTS), 1))
    return krige(rows @ prior @ rows.T + noise, prior @ rows.T, prior, values, design, wanted)
