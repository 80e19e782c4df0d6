"""A space-time model as one dense matrix, and small records to try it on."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

import xspde
from xspde.engines.linked import cost, tiles
from xspde.engines.timeline import Tiles

CHANGING = xspde.Model.from_matern(["u", "v"], sd=[1, 2], range=[0.4, 0.6], correlation=0.6)
LASTING = xspde.Model.from_matern(["u", "v"], sd=[0.7, 1.1], range=[0.8, 0.5], correlation=-0.4)
MODEL = CHANGING.with_time([2, 7], persistent=LASTING, site_sd=[0.3, 0.5])
NUGGET = np.array([0.2, 0.3])


def in_space(model, a, b):
    """(len(a), len(b), p, p)."""
    lags = (b.points[None] - a.points[:, None]).reshape(-1, a.points.shape[1])
    distinct, inverse = np.unique(lags, axis=0, return_inverse=True)
    values = model.covariance(lag=distinct).values[inverse.ravel()]
    return values.reshape(len(a.points), len(b.points), *values.shape[1:])


class Cells:
    """Rows that each have a place and a time. Those of two series are independent."""

    def __init__(self, points, times, series=0):
        self.points, self.times = np.asarray(points), np.asarray(times, float)
        self.series = np.broadcast_to(series, len(self.times))

    @classmethod
    def of(cls, table):
        return cls(table[["x", "y"]].to_numpy(), table["t"], table.get("member", 0))


def covariance(model, a, b, space=in_space):
    """(len(a) · p, len(b) · p), by solving dx = −λ x dt + √(2λ) dW."""
    p = len(model.variables)
    lag = (b.times[None] - a.times[:, None])[..., None, None]
    if model.time_scale is None:
        in_time = lag == 0
    else:
        rate = 1 / model.time_scale.values
        of_a, of_b = rate[:, None], rate[None]
        later = np.where(lag > 0, of_b, of_a)
        in_time = np.sqrt(4 * of_a * of_b) / (of_a + of_b) * np.exp(-later * np.abs(lag))
    same_series = (a.series[:, None] == b.series)[..., None, None]
    total = space(model.without_time(), a, b) * in_time * same_series
    if model.persistent is not None:
        total = total + space(model.persistent, a, b)
    if model.site_sd is not None:
        same_place = (a.points[:, None] == b.points).all(axis=2)
        total = total + same_place[..., None, None] * np.diag(model.site_sd.values**2)
    return total.transpose(0, 2, 1, 3).reshape(len(a.times) * p, len(b.times) * p)


class Dense:
    """Universal kriging of a long table, with a constant and any covariates in each mean."""

    def __init__(self, model, table, noise, covariates=(), space=in_space):
        self.model, self.covariates, self.space = model, list(covariates), space
        self.cells = Cells.of(table)
        values = table[list(model.variables)].to_numpy().ravel()
        self.seen = ~np.isnan(values)
        self.values = values[self.seen]
        self.noise = np.broadcast_to(noise, (len(table), *np.shape(noise)[-2:]))
        matrix = covariance(model, self.cells, self.cells, space) + linalg.block_diag(*self.noise)
        self.matrix = matrix[np.ix_(self.seen, self.seen)]
        self.inverse = np.linalg.inv(self.matrix)
        self.design = self._design(table)[self.seen]
        self.beta_covariance = np.linalg.inv(self.design.T @ self.inverse @ self.design)
        self.beta = self.beta_covariance @ self.design.T @ self.inverse @ self.values
        self.residual = self.values - self.design @ self.beta

    def _design(self, table):
        terms = np.column_stack([np.ones(len(table)), table[self.covariates]])
        return np.kron(terms, np.eye(len(self.model.variables)))

    @property
    def log_likelihood(self):
        log_determinant = np.linalg.slogdet(2 * np.pi * self.matrix)[1]
        return -(log_determinant + self.residual @ self.inverse @ self.residual) / 2

    def joint(self, table):
        """The mean and the covariance of the field at a table's rows, row by row."""
        cells = Cells.of(table)
        cross = covariance(self.model, cells, self.cells, self.space)[:, self.seen]
        design = self._design(table)
        slope = design - cross @ self.inverse @ self.design
        mean = design @ self.beta + cross @ self.inverse @ self.residual
        prior = covariance(self.model, cells, cells, self.space)
        return mean, prior - cross @ self.inverse @ cross.T + slope @ self.beta_covariance @ slope.T

    def predict(self, table):
        """The mean and the sd: (rows, p) each."""
        mean, matrix = self.joint(table)
        return mean.reshape(len(table), -1), np.sqrt(matrix.diagonal()).reshape(len(table), -1)


def record(sites=9, steps=14, seed=0, model=MODEL, missing=0.25):
    """A long table with uneven steps, gaps, a station that moves and a repeated measurement."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.choice([0.5, 1, 1, 3], steps))
    points = rng.random((sites, 2))
    station, step = np.divmod(np.arange(sites * steps), steps)
    table = pd.DataFrame({"station": station, "t": times[step]})
    table[["x", "y"]] = points[station]
    table.loc[(station == 0) & (step > steps // 2), "x"] += 0.05
    table = pd.concat([table, table.iloc[[20]]], ignore_index=True)
    table["wind"] = rng.normal(size=len(table))

    names, cells = list(model.variables), Cells.of(table)
    matrix = covariance(model, cells, cells) + np.diag(
        np.tile(NUGGET[: len(names)] ** 2, len(table))
    )
    values = (np.linalg.cholesky(matrix) @ rng.normal(size=len(matrix))).reshape(len(table), -1)
    table[names] = np.where(rng.random(values.shape) < missing, np.nan, 3 + values)
    return table.sample(frac=0.95, random_state=seed).reset_index(drop=True)


def stations(model, sites, steps, seed=0, nugget=0.2):
    """A wide array (time, station) of daily values."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, sites))
    dates = pd.date_range("2001-01-01", periods=steps)
    ds = xr.Dataset(coords={"x": ("station", x), "y": ("station", y), "time": dates})
    drawn = ds.spde.simulate(model, time="time", seed=seed)
    return drawn.map(lambda values: values + nugget * rng.standard_normal(values.shape))


ROUTES = ["filter", "filter from checkpoints", "whole", "tiles"]


def take_route(route, monkeypatch):
    monkeypatch.setattr(cost.Shape, "is_whole", route == "whole")
    monkeypatch.setattr(cost.Shape, "keeps_gains", route != "filter from checkpoints")
    if route == "tiles":
        # Four tiles, each of which has all the others as its neighbours.
        split = tiles.compact_parts
        monkeypatch.setattr(tiles, "compact_parts", lambda points, size: split(points, 3))
        monkeypatch.setattr(cost, "tiles_for", lambda data: Tiles(100, 100))
