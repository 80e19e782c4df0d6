"""The result of `fit` and `condition`."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, cluster
from xspde.engines.posterior import Posterior
from xspde.estimation.estimate import Estimate
from xspde.estimation.uncertainty import Z95, integration_weights
from xspde.fitting.settings import Settings, make_problem
from xspde.inputs import locations, meshes, targets
from xspde.inputs.inputs import Inputs
from xspde.model.model import model_of
from xspde.model.parameters import Parameters
from xspde.results import crossvalidation, display, prediction
from xspde.results.variogram import variogram


class Fit:
    """A model with the data it is conditioned on, made by `Dataset.spde.fit` or `.condition`."""

    def __init__(
        self,
        inputs: Inputs,
        settings: Settings | None,
        estimate: Estimate,
        table: dict[str, list[float]],
        log_likelihood: float,
        notes: list[str],
    ) -> None:
        self._inputs, self._settings, self._estimate = inputs, settings, estimate
        self._table, self._log_likelihood, self._notes = table, log_likelihood, notes
        self._posterior = estimate.posterior

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names."""
        return self._inputs.names

    @property
    def coords(self) -> dict[str, tuple[str, ...]]:
        """For each variable, the names of its coordinates: east first, then north."""
        return dict(self._inputs.options.coords)

    @property
    def geometry(self) -> str:
        """ "plane" or "sphere"."""
        return str(self._inputs.options.geometry)

    @property
    def model(self) -> Any:
        """The `Model` or `MultivariateMatern`, on the transformed scale if there is one."""
        return model_of(self.variables, self._posterior.process)

    @property
    def mesh(self) -> Any:
        """The `Mesh`: a tuple of them for several scales, and None for a dense fit."""
        meshing = self._posterior.meshing
        return meshing and (meshing.meshes[0] if len(meshing.meshes) == 1 else meshing.meshes)

    @property
    def dataset(self) -> xr.Dataset:
        """A copy of the data, covariates and coordinates that the fit used."""
        return self._inputs.dataset.copy(deep=True)

    @property
    def nugget(self) -> xr.DataArray:
        """The standard deviation of each variable's measurement noise."""
        values = np.sqrt(self._posterior.nugget.diagonal())
        return xr.DataArray(values, {"variable": list(self._inputs.names)}, name="nugget")

    @property
    def nugget_trace(self) -> xr.DataArray:
        """The nugget after each step of nugget="bias-correction", and otherwise the one value."""
        trace = self._estimate.nugget_trace or [self.nugget.values.tolist()]
        coords = {"iteration": np.arange(len(trace)), "variable": list(self.variables)}
        return xr.DataArray(trace, coords, name="nugget")

    @property
    def _structure(self) -> str:
        return self._settings.structure if self._settings else "given"

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return bool(self._estimate.converged)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting the fit, such as a parameter at its bound."""
        return tuple(self._notes)

    @property
    def log_likelihood(self) -> float:
        """The whole log density of the data, with a transform's Jacobian, at the estimated mean."""
        return self._log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the mean's coefficients. Lower is better."""
        return 2 * self._count - 2 * self.log_likelihood

    @property
    def _count(self) -> int:
        data = self._inputs.data
        each = (
            np.asarray(data.observed.any(axis=0))[data.owner].sum()
            if data.separate
            else len(data.owner)
        )
        return self._estimate.count + int(each)

    def summary(self) -> pd.DataFrame:
        """Every parameter's `estimate` and `sd`, and its 95% interval from `lower` to `upper`."""
        columns = ["estimate", "sd", "lower", "upper"]
        table = pd.DataFrame.from_dict(self._table, orient="index", columns=columns)
        return table.rename_axis("parameter")

    def predict(
        self,
        at: Any = None,
        *,
        noise: bool = False,
        quantiles: Any = None,
        parameter_uncertainty: bool = False,
        by_scale: bool = False,
        chunks: Any = None,
    ) -> xr.Dataset:
        """The predictive mean `u` and standard deviation `u_sd` of each variable u.

        Both are on the data's scale, and include the uncertainty of the mean's coefficients.

        Parameters
        ----------
        at
            A Dataset of stations or a grid, with any covariates of the mean. By default the
            data's own locations, which fills their gaps.
        noise
            Predict a new measurement, nugget included, and not the field.
        quantiles
            Levels between 0 and 1, which add `u_quantile` on the dimension `quantile`.
        parameter_uncertainty
            Also average over the uncertainty of the model's parameters. It costs two more
            factorisations for each of them.
        by_scale
            Add `u_scale` and `u_scale_sd` on the dimension `scale`: each system's part of the
            field, without the mean, and on the transformed scale if there is one.
        chunks
            Sizes by dimension, or one for those of space, to get a lazy result from Dask. A chunked
            target does the same.
        """
        return prediction.predict(
            self._inputs,
            self._mixture(parameter_uncertainty),
            self._target(at),
            noise=bool(noise),
            quantiles=quantiles,
            by_scale=bool(by_scale),
            chunks=chunks,
        )

    def simulate(
        self,
        at: Any = None,
        *,
        size: int | None = None,
        seed: Any = None,
        parameter_uncertainty: bool = False,
        chunks: int | None = None,
    ) -> xr.Dataset:
        """Joint draws of the fields given the data, at locations as in `predict`.

        `size` adds the dimension `sample`, and `chunks` makes it lazy, in Dask chunks that long.
        """
        return prediction.simulate(
            self._inputs,
            self._mixture(parameter_uncertainty),
            self._target(at),
            size=size,
            seed=seed,
            chunks=chunks,
        )

    def _mixture(self, uncertain: bool) -> prediction.Mixture:
        if not uncertain:
            return [(1.0, self._posterior)]
        return list(zip(self._weights, self._posteriors(), strict=True))

    def _posteriors(self) -> list[Posterior]:
        others = self._estimate.alternatives
        own = self._posterior
        return [own, *(replace(own, parameters=Parameters(a.process, a.nugget)) for a in others)]

    @cached_property
    def _weights(self) -> Array:
        return integration_weights(self._posteriors(), self._estimate.alternatives)

    def cross_validate(
        self,
        folds: Any = "loo",
        *,
        k: int = 10,
        refit: bool = False,
        seed: Any = 0,
        level: float = 0.95,
        client: Any = None,
    ) -> xr.Dataset:
        """Predict each measurement from the others, with the mean estimated anew.

        Parameters
        ----------
        folds
            "loo" leaves out one value at a time, and "site" all the values of a site, both in
            closed form. "random" and "block" make `k` folds of sites, the latter compact regions;
            a number is short for that many random ones. A DataArray, or a Dataset by variable,
            gives each value's fold (NaN for none), or marks one held-out set with True.
        refit
            Estimate the parameters again for each fold.
        level
            Of the interval whose `coverage` is counted.
        client
            A `dask.distributed` client, to share out the folds.

        Returns
        -------
        `u`, `u_sd` and `u_pit` (the predictive probability below the value), shaped like the data,
        and on `variable`: `rmse`, `mae`, `crps`, `log_score` and `relative_error`, for all of which
        lower is better, and `coverage`.
        """
        problem, meshing = None, self._posterior.meshing
        if refit:
            if self._settings is None:
                raise ValueError("A model that was given has nothing to refit. Use refit=False.")
            given = None if meshing is None or meshing.automatic else meshing
            problem = make_problem(self._inputs, self._settings, self.model, given)
        return crossvalidation.cross_validate(
            self._inputs,
            self._posterior,
            problem,
            folds=folds,
            k=k,
            seed=seed,
            level=level,
            run=cluster.runner(client),
        )

    def variogram(self, **options: Any) -> xr.Dataset:
        """`Dataset.spde.variogram` of the data, with this fit's transform and terms of the mean."""
        return variogram(self._inputs, **options)

    def plot(self, at: Any = None) -> Any:
        """A matplotlib figure of each variable's mean and sd, with the stations on top.

        By default it shows a grid over the data; or their own locations, if they are a grid or the
        mean has covariates.
        """
        from xspde.plotting.figures import plot_fit

        inputs = self._inputs
        if inputs.where.dim == 3:
            raise ValueError("A volume has no one map. Plot a slice of fit.predict(...) instead.")
        places = [support.where for support in inputs.supports]
        gridded = len(places) == 1 and len(places[0].dims) > 1
        if at is None and not (gridded or inputs.options.covariates):
            at = meshes.make_grid(inputs.dataset, places, None, None)
        at = self._target(at)
        found = targets.find_targets(inputs, at, np.inf)
        axes = {self.variables[j]: target.where.names for target in found for j in target.variables}
        return plot_fit(self, self.predict(at), axes)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Store the fit whole, data included, for `xspde.open_fit`.

        A write that fails leaves any earlier file as it was.
        """
        from xspde.io.fits.file import write

        write(self, path)

    def _target(self, at: Any) -> xr.Dataset:
        return self._inputs.dataset if at is None else locations.as_dataset(at)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> display.Report:
        inputs, meshing = self._inputs, self._posterior.meshing
        data, names = inputs.data, inputs.names
        transform = inputs.options.transform
        shown = [f"{transform[n]}({n})" if transform[n] else n for n in names]
        nu = ", ".join(f"{value:.3g}" for value in self._posterior.process.smoothness)
        replicates = f" in {data.values.shape[2]:,} replicates" * (data.values.shape[2] > 1)
        nodes = " + ".join(f"{len(mesh.nodes):,}" for mesh in meshing.meshes) if meshing else ""
        state = "converged" if self.converged else "did NOT converge"
        facts = [
            f"{data.observed.sum():,} values at {len(data.points):,} sites{replicates}, "
            f"{inputs.options.geometry}, " + (f"mesh of {nodes} nodes" if nodes else "no mesh"),
            f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}"
            + f", {state}" * (self._settings is not None),
        ]
        units = _units(inputs)
        hidden = ("b[", "kappa[", "noise_kappa[")
        rows = [
            display.row(name, values, next((u for key, u in units if name.startswith(key)), ""))
            for name, values in self._table.items()
            if not name.startswith(hidden)
        ]
        if len(rows) > 120:
            facts.append(f"The first 120 of {len(rows)} rows; summary() has all.")
        title = f"Fit of {', '.join(shown)}: {self._structure} model, ν = {nu}"
        return display.Report(title, facts, rows[:120], self._notes)


def _units(inputs: Inputs) -> list[tuple[str, str]]:
    """The unit of the rows that begin in each way."""
    length = inputs.where.unit or ""
    units = [("range[", length), ("shift_", length), ("angle", "degrees")]
    for name in inputs.names:
        unit = inputs.dataset[name].attrs.get("units", "")
        if kind := inputs.options.transform[name]:
            unit = f"{kind}({unit})" if unit else kind
        units += [(f"{row}[{name}]", unit) for row in ("sd", "nugget", "mean")]
    return units


def mean_table(inputs: Inputs, estimate: Estimate) -> dict[str, list[float]]:
    """The rows of the mean's coefficients."""
    data, rows = inputs.data, {}
    found = {
        int(r): (inputs.origin + inputs.basis @ beta, covariance)
        for replicates, coefficients, covariance in estimate.posterior.conditioned.means()
        for r, beta in zip(replicates, coefficients.T, strict=True)
    }
    for r in sorted(found) if data.separate else [0]:
        values, covariance = found[r]
        sds = np.sqrt(np.einsum("ak,kl,al->a", inputs.basis, covariance, inputs.basis))
        for label, owner, value, sd in zip(
            inputs.labels, inputs.owner, values.tolist(), sds.tolist(), strict=True
        ):
            if data.separate and not data.observed[:, owner, r].any():
                continue
            rows[label + f"#{r}" * data.separate] = [value, sd, value - Z95 * sd, value + Z95 * sd]
    return rows
