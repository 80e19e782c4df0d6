"""The result of `fit` and `condition`."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import cluster, quantities, warn
from xspde.common.messages import joined
from xspde.common.progress import shown
from xspde.common.types import (
    Chunks,
    Covariates,
    Folds,
    Geometry,
    Names,
    Numbers,
    Seed,
    Statistic,
    Thresholds,
)
from xspde.estimation.uncertainty import Entry
from xspde.fitting.chunked.field import Chunked
from xspde.fitting.fitted import Fitted
from xspde.fitting.units import units_of
from xspde.inputs.forms.tables import Table
from xspde.inputs.regions.masks import Mask
from xspde.inputs.targets.finding import target_dataset
from xspde.mesh.mesh import Mesh
from xspde.model.arguments import switch
from xspde.model.model import Model, MultivariateMatern, model_of
from xspde.results import crossvalidation, display, draws
from xspde.results.areas.aggregation import aggregate
from xspde.results.areas.totals import Summing
from xspde.results.covariates import effects
from xspde.results.covariates.applicability import applicability
from xspde.results.folds import USUAL_FOLDS
from xspde.results.maps import prediction
from xspde.results.maps.chunked import predict_in_chunks
from xspde.results.maps.parameters import parameter_maps
from xspde.results.maps.plots import data_overlays, plot_mask, plot_target
from xspde.results.maps.slices import Layer
from xspde.results.mixture import Mixture
from xspde.results.outliers import outlier_table
from xspde.results.rates import site_rates
from xspde.results.variogram import variogram

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from xspde.inputs.regions.shapes import Shapes


Target: TypeAlias = Table | Covariates


class VariogramOptions(TypedDict, total=False):
    bins: int | Sequence[float]
    max_distance: float | None
    direction: float | None
    tolerance: float
    max_pairs: int
    time_lags: int | Sequence[float] | None


class Fit:
    """A model with the data it is conditioned on, made by `fit`, `autofit` or `condition`."""

    def __init__(self, fitted: Fitted | Chunked) -> None:
        self._chunked = fitted if isinstance(fitted, Chunked) else None
        self._estimated = fitted.of_sample if isinstance(fitted, Chunked) else fitted

    @property
    def _fitted(self) -> Fitted:
        """The model with all its data, which a fit in chunks loads only now."""
        return self._estimated if self._chunked is None else self._chunked.loaded

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names."""
        return self._estimated.inputs.options.fields

    @property
    def coords(self) -> dict[str, tuple[str, ...]]:
        """For each variable, the names of its coordinates: east first, then north."""
        return {name: self._estimated.inputs.coords[name] for name in self.variables}

    @property
    def geometry(self) -> Geometry:
        """Whether the locations lie in a "plane", or on the "sphere"."""
        return "sphere" if self._estimated.inputs.data.spherical else "plane"

    @property
    def model(self) -> Model | MultivariateMatern:
        """The model, on the scale of any transform or link.

        It is stationary. Under `varying` it has the typical values, and `parameter_maps` the rest.
        With `depth` it is the field within one layer.
        """
        parameters, units = self._estimated.posterior.parameters, units_of(self._estimated.inputs)
        own = {name: unit for name, unit in units.variables.items() if name in self.variables}
        temporal = parameters.temporal.of_first(len(self.variables))
        return model_of(self.variables, parameters.process, replace(units, variables=own), temporal)

    @property
    def mesh(self) -> Mesh | tuple[Mesh, ...] | None:
        """The mesh: a tuple of them for several scales, and None if a dense fit was asked for.

        A fit that went dense by itself makes the mesh that it would have used. Areas, depth and
        several sources have none.
        """
        meshing = self._fitted.posterior.on_mesh.meshing
        if meshing is None:
            return None
        return meshing.meshes[0] if len(meshing.meshes) == 1 else meshing.meshes

    @property
    def dataset(self) -> xr.Dataset:
        """A copy of the data, covariates and coordinates that the fit used."""
        return self._fitted.inputs.dataset.copy(deep=True)

    @property
    def nugget(self) -> xr.DataArray:
        """The standard deviation of each variable's measurement noise, with its units.

        A further source of a variable has its own, under a name such as "model/pm10".
        """
        inputs, sd = self._estimated.inputs, np.sqrt(self._estimated.posterior.nugget.diagonal())
        attrs = quantities.unit_attrs(units_of(inputs).of(inputs.names))
        return xr.DataArray(sd, {"variable": list(inputs.names)}, name="nugget", attrs=attrs)

    @property
    def nugget_trace(self) -> xr.DataArray:
        """The nugget after each step of nugget="bias-correction", and otherwise the one value."""
        trace = self._estimated.estimate.nugget_trace or [self.nugget.values.tolist()]
        coords = {"iteration": np.arange(len(trace)), "variable": self.nugget["variable"].values}
        return xr.DataArray(trace, coords, name="nugget")

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum."""
        return bool(self._estimated.estimate.converged)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting the fit, such as a parameter at its bound."""
        return self._estimated.notes

    @property
    def log_likelihood(self) -> float:
        """The whole log density of the data, with a transform's Jacobian, at the estimated mean."""
        return self._fitted.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the mean's coefficients. Lower is better."""
        return self._fitted.aic

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidates that `autofit` tried, in order, or None for another fit.

        The figures are of the sample that they were compared on. `score` decides: it is the AIC,
        with the corrections that docs/selection.md gives.
        """
        selection = self._estimated.selection
        return None if selection is None else pd.DataFrame(list(selection.lines))

    @property
    def explanation(self) -> str | None:
        """Why `autofit` chose this model, in a few sentences, or None for another fit."""
        selection = self._estimated.selection
        return None if selection is None else joined(selection.sentences)

    @property
    def code(self) -> str | None:
        """The call of `fit` on `ds` that gives what `autofit` chose, or None for another fit."""
        return None if self._estimated.selection is None else self._estimated.selection.code

    def summary(self) -> pd.DataFrame:
        """Every parameter's `estimate` and `sd`, and its 95% interval from `lower` to `upper`."""
        table = self._estimated.estimate.table
        names = pd.Index(list(table), name="parameter")
        return pd.DataFrame(list(table.values()), names, list(Entry._fields))

    def predict(
        self,
        at: Target | None = None,
        *,
        noise: bool | None = False,
        quantiles: Numbers | None = None,
        exceed: Thresholds | None = None,
        parameter_uncertainty: bool = False,
        by_scale: bool = False,
        chunks: Chunks | None = None,
        progress: bool = True,
        mask: "Mask | None" = None,
    ) -> xr.Dataset:
        """The predictive mean `u` and standard deviation `u_sd` of each variable u.

        Both are on the data's scale, and include the uncertainty of the mean's coefficients. With
        a family they are of the expected value for one unit of exposure, or of the probability.

        Parameters
        ----------
        at
            Stations or a grid, with any covariates of the mean: a Dataset, a raster or a
            (Geo)DataFrame, in any declared CRS. If it has labels of the replicates, such as a
            date, it gets those: with `time`, any dates. The fit's rasters give it the covariates
            that it lacks, and it may be other rasters, given as in `covariates`. By default it is
            the finest of the fit's rasters, or else the data's own locations, whose gaps it fills.
            With `depth` it needs depths or intervals. Where the data are areas or have depths, its
            polygons get their means, and so do the data's own cells.
        noise
            False predicts the field. True predicts a new measurement, with the nugget and a
            family's noise, and with the target's exposure or trials, or else one. None predicts
            what many measurements at a place would average. That differs from the field only
            under a transform or censored zeros, where the noise raises the mean. You get a
            warning if the field alone lies clearly under the data.
        quantiles
            Levels between 0 and 1, which add `u_quantile` on the dimension `quantile`.
        exceed
            A value for some variables, as in {"u": 0.8}, which adds `u_exceedance`: the
            probability of lying above it. A list adds the dimension `threshold`. A pint quantity
            is converted to the variable's unit.
        parameter_uncertainty
            Also average over the uncertainty of the model's parameters. It costs two more
            factorisations for each of them.
        by_scale
            Add `u_scale` and `u_scale_sd` on the dimension `scale`: each system's part of the
            field, without the mean, and on the transformed scale if there is one.
        chunks
            Sizes by dimension, or one for those of space, to get a lazy result from Dask. A chunked
            target does the same.
        progress
            Whether long work shows a bar.
        mask
            "sampled" gives NaN outside the area that the fit's sites sample. A number does so
            beyond that distance from a variable's data, which on the sphere is in km. Polygons, as
            `aggregate` takes them, do so outside them.
        """
        noise = _noise(noise)
        mapping = partial(
            prediction.predict,
            parameter_uncertainty=switch("parameter_uncertainty", parameter_uncertainty),
            noise=noise,
            quantiles=quantiles,
            by_scale=switch("by_scale", by_scale),
            exceed=exceed,
        )
        with shown(bool(progress)):
            maps = None
            if self._chunked is not None and (mask is None or mask is False):
                maps = predict_in_chunks(self._chunked, at, mapping, chunks)
            if maps is None:
                maps = mapping(self._fitted, self._target(at), chunks=chunks, mask=self._mask(mask))
        if noise is False:
            for message in self._estimated.map_warnings:
                warn(message)
        return maps

    def aggregate(
        self,
        regions: "Shapes | xr.DataArray",
        *,
        at: Target | None = None,
        statistic: Statistic = "mean",
        noise: bool | None = None,
        parameter_uncertainty: bool = False,
        progress: bool = True,
    ) -> xr.Dataset:
        """Each variable's mean `u` over some regions, and its `u_sd`, on the dimension `region`.

        The sd allows for the correlation of the map's errors. The coordinate `area` says how much
        of each region has a prediction. The fit's `weights` take the place of area, so that the
        total of a rate is a count. With `depth`, each layer of `at` gets its own result.

        Parameters
        ----------
        regions
            A shapely polygon in the data's coordinates, a list or a mapping of such, a
            GeoDataFrame, whose index labels them, or a DataArray of labels on a grid.
        at
            The grid to sum over, with any covariates and times, as in `predict`. A cell counts for
            the part of it that lies in a polygon. By default the regions get a grid of their own.
        statistic
            "mean", or "total" for the integral over the area. That is in the square of the
            coordinates' unit, and on the sphere in km².
        noise
            By default the result is what measurements all over a region would average. Under a
            transform that includes the nugget's share, and the sd includes how far the estimated
            parameters move it. False gives the field alone, as `predict` does by default. True
            gives one new measurement in each cell of the grid, so the sd includes their noise.
        parameter_uncertainty
            Also average over the uncertainty of the model's parameters, as in `predict`.
        """
        with shown(bool(progress)):
            summing = Summing(
                self._mixture(parameter_uncertainty),
                partial(self._fitted.mixture, True) if self._fitted.estimate.count else None,
                _noise(noise),
            )
            return aggregate(self._fitted.inputs, summing, regions, at, statistic)

    def site_rates(self, *, parameter_uncertainty: bool = False) -> xr.Dataset:
        """Each counted site's own rate `u` and its `u_sd`, shaped like the data.

        It is the field plus the site's own effect, given all the data and its own count. That
        effect is the nugget, and the negative binomial's dispersion. `predict` averages over it
        instead, as suits a place that was not counted. The rate is for one unit of exposure, or is
        a probability. Only variables whose family has a link are included.
        """
        return site_rates(self._fitted.inputs, self._mixture(parameter_uncertainty))

    def parameter_maps(self, at: Target | None = None) -> xr.Dataset:
        """`u_sd`, `u_range` and `u_nugget` of each variable u, at locations as in `predict`.

        They are the model's, on the transformed scale if there is one, and constant unless
        `varying` made them change. The sd is that of the whole field before any data are seen.
        """
        return parameter_maps(self._fitted, self._target(at))

    def simulate(
        self,
        at: Target | None = None,
        *,
        noise: bool | None = False,
        size: int | None = None,
        seed: Seed = None,
        parameter_uncertainty: bool = False,
        chunks: int | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Joint draws of the fields given the data, at locations as in `predict`.

        `size` adds the dimension `sample`, and `chunks` makes it lazy, in Dask chunks that long.
        `noise` is as in `predict`: True draws new measurements, and None what they would average.
        """
        with shown(bool(progress)):
            return draws.simulate(
                self._fitted.inputs,
                self._mixture(parameter_uncertainty),
                self._target(at),
                noise=_noise(noise),
                size=size,
                seed=seed,
                chunks=chunks,
            )

    def cross_validate(
        self,
        folds: Folds = "loo",
        *,
        k: int = USUAL_FOLDS,
        refit: bool = False,
        seed: Seed = 0,
        level: float = 0.95,
        at: Target | None = None,
        client: "Client | None" = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict each measurement from the others, with the mean estimated anew.

        Parameters
        ----------
        folds
            "loo" leaves out one value at a time, and "site" all the values of a site, both in
            closed form. "random" and "block" make `k` folds of sites, the latter compact regions;
            a number is short for that many random ones. A DataArray, or a Dataset by variable,
            gives each value's fold (NaN for none), or marks one held-out set with True. A Series
            is matched by its index, and a list or an array by position.
            "time" makes `k` stretches of time. "station" leaves out each station's whole record,
            or of over 100 stations, `k` sets. With `time` or `persistent`, so does "site".
            "target" makes `k` folds that lie as far from the other sites as the places `at` do.
            With `depth` a site is a whole profile, and "loo" is "site". Of several sources of one
            variable, only the reference is left out and scored.
        refit
            Estimate the parameters again for each fold, and the weights of any `covariates`. Those
            are kept for areas or intervals under a transform or a link.
        level
            Of the interval whose `coverage` is counted.
        at
            For "target": the map, as in `predict`. By default it is the fit's rasters.
        client
            A `dask.distributed` client, to share out the folds.

        Returns
        -------
        `u`, `u_sd` and `u_pit` (the predictive probability below the value), shaped like the data,
        and on `variable`: `rmse`, `mae`, `crps`, `log_score` and `relative_error`, for all of which
        lower is better, and `coverage`. For a count, a zero or a limit, `u_pit` is drawn at random
        within the probability that the value has itself, with the `seed`. With several folds,
        `u_fold` numbers them.

        `skill` is the share of a flat map's squared error that the predictions avoid, and `bias`
        is by how much they are too high. Neither counts values that were set aside. The attribute
        `verdict` says all this in words. Each `u` has its own, with `skill`, `bias` and `passed`,
        which is 1 if the verdict finds no fault.
        """
        with shown(bool(progress)):
            return crossvalidation.cross_validate(
                self._fitted.inputs,
                self._fitted.posterior,
                self._fitted.refitter() if switch("refit", refit) else None,
                folds=folds,
                k=k,
                seed=seed,
                level=quantities.plain("level", level, "1"),
                at=at,
                run=cluster.runner(client),
            )

    def effect(self, name: str, at: "Target | ArrayLike | None" = None) -> xr.Dataset:
        """What a covariate adds to each variable `u`, with `u_sd`, on the model's scale.

        A curve or a class is on the dimension `name`, and is a departure from the data's average.
        Its interactions are averaged over the data. A label of `terms.group` has its own offset.
        For `terms.local` the result is the slope, at each target.

        Parameters
        ----------
        at
            The covariate's values, which by default span the data's. For a local slope it is the
            target, as in `predict`, which needs no covariates.
        """
        return effects.effect(self._fitted, name, at)

    def importance(self) -> pd.DataFrame:
        """The covariates of each `variable`, the most important first.

        The `importance` is how much a covariate typically moves the mean, on the model's scale and
        with its interactions. `lower` and `upper` are its 95% interval, and `share` is its part of
        the sum of their squares. Covariates that are much alike share their importance.
        """
        return effects.importance(self._fitted)

    def plot_effects(self, names: Names | None = None) -> "Figure":
        """A matplotlib figure of the `importance`, and of each `effect` with its 95% band.

        It has the eight most important covariates, or those that you name. Ticks mark the data.
        """
        return effects.plot(self._fitted, names)

    def applicability(self, at: Target | None = None) -> xr.Dataset:
        """Where the covariates of a target, which is as in `predict`, are like the data's.

        `dissimilarity` is the distance from the most similar site, in covariates that are weighted
        by their importance. It is 1 for two typical sites. The fit is `applicable` up to its
        attribute `threshold`, which few of the sites pass among themselves.
        """
        return applicability(self._fitted, self._target(at))

    def outliers(self) -> pd.DataFrame:
        """The doubtful values, the most surprising first. Clean data seldom have any.

        Each row says where the value is, and has its `variable`, what was `measured`, the median
        that was `expected` from the values that are not in doubt, and the `surprise`: the
        difference in standard deviations. `set_aside` marks those that the fit did not use.
        """
        return outlier_table(self._fitted)

    def variogram(self, **options: Unpack[VariogramOptions]) -> xr.Dataset:
        """`Dataset.spde.variogram` of the data, with this fit's transform and terms of the mean.

        It takes `bins`, `max_distance`, `direction`, `tolerance`, `max_pairs` and `time_lags`.
        """
        return variogram(self._fitted.inputs, self._fitted.posterior, **options)

    def plot(
        self,
        at: Target | None = None,
        *,
        time: Hashable | None = None,
        depth: Layer | None = None,
        mask: "Mask | None" = None,
        coasts: bool = True,
    ) -> "Figure":
        """A matplotlib figure of each variable's mean and sd, with the stations on top.

        The maps are those of `predict` with `noise=None`. A colour bar is pointed at an end that
        some value lies beyond. Triangles are limits, and red rings are `outliers`.

        Parameters
        ----------
        at
            By default a grid over the data, or over the polygons of `mask`; or the data's own
            locations, if they are a grid or the mean has covariates.
        time
            The time or replicate to show, such as "2005-03-01". By default it is the first.
        depth
            The depth to show, or a layer's top and bottom. By default it is the first of `at`, or
            else the data's most common one.
        mask
            As in `predict`. By default it is "sampled", or the data's own polygons, unless you give
            `at`, the data are a grid or the fit has a coast. False shows everything.
        coasts
            Whether a map in longitude and latitude gets coastlines and borders.
        """
        from xspde.plotting.figures import plot_fit

        inputs, mask = self._fitted.inputs, plot_mask(self._fitted, at, self._mask(mask))
        at = plot_target(inputs, at, inputs.options.target_covariates, time, depth, mask)
        maps = self.predict(at, noise=None, mask=mask)
        overlays = data_overlays(self._fitted, at, mask, with_outliers=True)
        model = self.model
        scales = model.scales if isinstance(model, Model) else ()
        anisotropic = [scale for scale in scales if scale.anisotropy is not None]
        return plot_fit(anisotropic, maps, overlays, switch("coasts", coasts))

    def plot_parameters(
        self,
        at: Target | None = None,
        *,
        time: Hashable | None = None,
        depth: Layer | None = None,
        mask: "Mask | None" = None,
        coasts: bool = True,
    ) -> "Figure":
        """A matplotlib figure of the `parameter_maps`, with the arguments of `plot`."""
        from xspde.plotting.figures import plot_parameters

        inputs, mask = self._fitted.inputs, plot_mask(self._fitted, at, self._mask(mask))
        at = plot_target(inputs, at, inputs.options.scaling_covariates, time, depth, mask)
        overlays = data_overlays(self._fitted, at, mask, with_outliers=False)
        return plot_parameters(self.parameter_maps(at), overlays, switch("coasts", coasts))

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Store the fit whole, data included, for `xspde.open_fit`.

        A write that fails leaves any earlier file as it was.
        """
        from xspde.io.fits import file

        file.write(self._fitted, path)

    def _mixture(self, parameter_uncertainty: bool) -> Mixture:
        return self._fitted.mixture(switch("parameter_uncertainty", parameter_uncertainty))

    def _mask(self, mask: "Mask | None") -> "Mask | None":
        return quantities.plain("mask", mask, self._estimated.inputs.where.unit)

    def _target(self, at: Target | None) -> xr.Dataset:
        return target_dataset(self._fitted.inputs, at)

    def __repr__(self) -> str:
        return display.as_text(self._estimated)

    def _repr_html_(self) -> str:
        return display.as_html(self._estimated)


def _noise(noise: bool | None) -> bool | None:
    return None if noise is None else switch("noise", noise)


def open_fit(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.to_netcdf` stored. It predicts and validates as the original did."""
    from xspde.io.fits import file

    return Fit(file.read(path))


def fitted_of(fit: Fit) -> Fitted:
    """All that lies behind a public fit."""
    return fit._fitted  # noqa: SLF001
