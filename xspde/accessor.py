"""`Dataset.spde`. It only delegates, and imports on first use, so that `import xspde` is light."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Unpack

import pandas as pd
import xarray as xr

from xspde.common.messages import Code, Phrase, SPDETypeError
from xspde.common.types import (
    Companions,
    Coords,
    Covariates,
    DepthNames,
    Families,
    Geometry,
    Mean,
    Method,
    Names,
    Nu,
    Nugget,
    NuggetEstimator,
    PerPair,
    PerVariable,
    PriorPreset,
    ReplicateMean,
    Seed,
    Structure,
    SupportName,
    Transforms,
    Varying,
)
from xspde.model.arguments import switch
from xspde.model.base import temporal_in
from xspde.model.model import Model, MultivariateMatern, in_unit
from xspde.priors import Distribution

if TYPE_CHECKING:
    from distributed import Client

    from xspde.fitting.keywords import FitKeywords
    from xspde.fitting.progress import Progress
    from xspde.inputs.space.coasts import Boundary
    from xspde.mesh.mesh import Mesh
    from xspde.results.description import Description
    from xspde.results.fit import Fit
    from xspde.results.gmrf import GMRF
    from xspde.widgets.data.recipe import Recipe
    from xspde.widgets.explorer import Explorer
    from xspde.widgets.fitting import FitWidget
    from xspde.widgets.models.covariance import CovarianceWidget
    from xspde.widgets.models.simulation import SimulationWidget
    from xspde.widgets.region import Region


@pd.api.extensions.register_dataframe_accessor("spde")
@xr.register_datatree_accessor("spde")
@xr.register_dataset_accessor("spde")
class SPDEAccessor:
    """Fit, cokrige and simulate the Dataset's variables. A (Geo)DataFrame has the same methods.

    So has a DataTree, whose nodes are several sources, in `describe`, `fit`, `autofit`,
    `condition` and `grid`.

    Every method finds the locations by CF attributes or by the usual names. `coords=("a", "b")`
    names them, and `geometry="plane"` or `"sphere"` overrides the guess. On the sphere every length
    is in km. Dimensions other than the locations' hold independent replicates.
    """

    def __init__(self, dataset: xr.Dataset | xr.DataTree | pd.DataFrame) -> None:
        self._table = dataset

    @property
    def _dataset(self) -> xr.Dataset:
        # Anew for each call, because the user may have changed the table since the last.
        from xspde.inputs.forms.tables import as_dataset

        if isinstance(self._table, xr.DataTree):
            raise SPDETypeError(
                "This is for one source, and a DataTree has several.",
                Code("Call this on one of them, as in tree['stations'].to_dataset().spde."),
            )
        return as_dataset(self._table)

    @property
    def _data(self) -> xr.Dataset | xr.DataTree:
        return self._table if isinstance(self._table, xr.DataTree) else self._dataset

    def describe(
        self, variables: Names | None = None, **options: Unpack[FitKeywords]
    ) -> Description:
        """What `fit` would take the data to be, and what looks wrong in them. Nothing is fitted.

        It takes the arguments of `fit`. The result prints the coordinates, their system, the times,
        depths and repeats, and each variable's unit and limits. Its `findings` are the faults.
        """
        from xspde.fitting.preparation import prepared
        from xspde.results.description import describe

        return describe(*prepared(self._data, variables, options)[:3])

    def fit(
        self,
        variables: Names | None = None,
        *,
        structure: Structure = "matern",
        mean: Mean = "constant",
        nugget: Nugget = "estimate",
        error: Mapping[str, str] | None = None,
        transform: Transforms | None = None,
        start: Model | MultivariateMatern | None = None,
        fixed: Mapping[str, float] | None = None,
        prior: Mapping[str, Distribution] | PriorPreset | None = None,
        mesh: Mesh | Sequence[Mesh] | None = None,
        progress: Progress = True,
        nu: Nu | None = None,
        alpha: PerVariable | PerPair | None = None,
        noise_alpha: PerVariable | None = None,
        noise_kappa: PerVariable | Literal["estimate"] | None = None,
        scales: int = 1,
        anisotropic: bool = False,
        asymmetric: bool = False,
        replicate_mean: ReplicateMean = "shared",
        nugget_estimator: NuggetEstimator = "weighted",
        method: Method | None = None,
        submesh: bool = True,
        max_nodes: int | None = None,
        max_steps: int = 100,
        client: Client | None = None,
        replicates: str | None = None,
        time: str | None = None,
        persistent: bool | None = None,
        season: int | None = None,
        varying: Varying | None = None,
        boundary: Boundary | None = None,
        family: Families | None = None,
        exposure: Companions | None = None,
        trials: Companions | None = None,
        censored: Companions | None = None,
        calibrate: bool = False,
        screen: bool = False,
        covariates: Covariates | None = None,
        support: SupportName | Mapping[str, SupportName] | None = None,
        weights: Covariates | None = None,
        depth: DepthNames | None = None,
        reference: str | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> Fit:
        """Estimate a model of the variables by maximum likelihood. NaN means not observed.

        Parameters
        ----------
        variables
            By default, every numeric data variable that has no other job.
        structure
            "matern": Matérn margins, each with its own range, and a correlation for each pair.
            "triangular": the paper's system, in the order of `variables`. "full": with feedback
            too. "independent": no cross-correlation. "parsimonious" and "bivariate": the
            multivariate Matérn models of Gneiting et al., with ν estimated, for small data.
        mean
            "zero", "constant", "linear" in the coordinates, a list of covariates and
            `xspde.terms` (with an intercept; text makes categories), or a mapping from variable to
            one of these.
        nugget
            The standard deviation of the measurement noise: "estimate", "correlated" across the
            variables of a site, "bias-correction" (the paper's iteration), a number or a mapping.
        error
            For each variable, the name of its known standard deviation at each observation. It
            adds to the nugget.
        transform
            "log", "sqrt" or "boxcox", whose power is estimated; or a mapping by variable.
            Predictions come back on the data's scale.
        start
            A model to start from, which also gives the smoothness unless that is set.
        fixed
            Values to hold, by their names in `Fit.summary`.
        prior
            Frozen SciPy distributions by those names, "pc" (penalised complexity) or "paper".
            The estimate is then the posterior mode.
        mesh
            By default the fit makes its own, and adapts it.
        progress
            Whether to show a bar. A function is called after each step with an object that has
            `number`, `log_likelihood`, `nodes`, `sites`, `stage` and `seconds_left`, which is a
            rough estimate or None. What the function raises stops the fit.
        nu
            The smoothness, from 0.2 to 4 or "estimate", one for all or one each. The default, which
            is 1 in two dimensions, is the quickest.
        alpha, noise_alpha
            The smoothness as the paper's orders, instead of `nu`.
        noise_kappa
            The κ of Matérn noises: tied to their equations' by default, numbers, or "estimate".
        scales
            How many independent systems to sum, each with its own ranges and correlations.
        anisotropic
            Estimate a ratio of ranges, and the direction of the longest. Of three coordinates, the
            vertical one then becomes a `depth`.
        asymmetric
            Estimate a shift of each variable against the first, so that C₁₂(h) ≠ C₂₁(h).
        replicate_mean
            Whether replicates have a "shared" mean, or "separate" coefficients each.
        nugget_estimator
            "weighted" or "simple", for nugget="bias-correction".
        method
            "sparse" for a mesh, "neighbours" to condition each value on those nearest to it, or
            "dense" for no approximation on small data. By default the cheapest that is accurate
            is taken, unless an option sets up a mesh.
        submesh
            Whether to add the variance that is too fine for the mesh to each value.
        max_nodes, max_steps
            The budgets of the mesh, and of the optimiser on each mesh.
        client
            A `dask.distributed` client, to share out replicates whose gaps differ.
        replicates
            The column, such as a date, whose values tell independent fields apart in a long
            table. It may also be a dimension along which the sites differ.
        time
            The same, but the fields are correlated in time: each variable gets a time scale. Dates
            count in days, and numbers in their own unit. The steps may be uneven.
        persistent
            Add a field that all times or replicates share, and each site's own offset. By default
            it is on with `time`, and otherwise off.
        season
            How many annual harmonics to add to each mean.
        varying
            Which of "sd", "range" and "nugget" change smoothly in space, as far as the data show
            it. A mapping such as {"sd": ["elevation"]} makes the log linear in covariates instead,
            and there True stands for a smooth change. See `Fit.parameter_maps`.
        boundary
            A coast, through which no correlation passes: a polygon of the water, a GeoDataFrame of
            such, or a grid's mask that is True there. The variance stays even up to the shore, and
            predictions on land are NaN.
        family
            The distribution of a value, one for all or a mapping by variable: "gaussian",
            "student_t" against outliers, "poisson" or "negative_binomial" for counts, "binomial"
            for presence or successes, "gamma" for positive amounts, or "tweedie" for amounts with
            zeros. The model is then of the log of the mean, or for "binomial" of its logit.
        exposure, trials
            For each variable, the name of the effort that each value took, or of its trials.
        censored
            For each variable, the name of its flags: true or 1 where the value is an upper limit,
            as for a non-detect, and −1 where it is a lower one. By default they are those that
            `read_stations` made, and None ignores them. "zeros" takes zeros so, as for rain.
        calibrate
            Allow for how little a small survey says of the parameters, so that intervals hold what
            they claim. It adds weak priors and widens the estimated sds. `autofit` does so.
        screen
            Set aside any lone value that is grossly unlike its neighbours, as one with a misplaced
            decimal point is, with a warning that names it. `autofit` does that too.
        covariates
            What may explain the variables: the names of columns, or rasters as a Dataset, files or
            a folder, or a mapping by variable. They may be numbers or classes, with gaps. Their
            weights, curves and interactions are learnt, and those that say nothing do no harm.
            Rasters are read at the sites, in any CRS, and are the default target of maps.
        support
            "cells" takes the values of a grid as means over its cells, or as counts in them. By
            default they are "points", but a DataTree's grids are cells. Polygons are always
            areas. For a DataTree it may be a mapping by source.
        weights
            A raster of amounts in each cell, such as people, which weights the places within each
            area. A count without an `exposure` is then taken as one among that amount.
        depth
            The name of a vertical coordinate, or those of the top and the bottom of each value's
            interval. The axis gets its own range, and the mean and the sd change along it.
        reference
            For a DataTree: the source that is taken as unbiased. Each other one gets an offset, a
            slope and a smooth bias. Options by variable then also take a path, as in
            family={"trawl/cod": "tweedie"}.
        """
        from xspde.common import cluster
        from xspde.fitting import calls, keywords
        from xspde.fitting.chunked.field import Chunked, for_sample, survey_of
        from xspde.fitting.preparation import prepared
        from xspde.fitting.progress import reporting
        from xspde.results.fit import Fit

        given = keywords.FitKeywords(
            structure=structure,
            mean=mean,
            nugget=nugget,
            error=error,
            transform=transform,
            start=start,
            fixed=fixed,
            prior=prior,
            mesh=mesh,
            nu=nu,
            alpha=alpha,
            noise_alpha=noise_alpha,
            noise_kappa=noise_kappa,
            scales=scales,
            anisotropic=anisotropic,
            asymmetric=asymmetric,
            replicate_mean=replicate_mean,
            nugget_estimator=nugget_estimator,
            method=method,
            submesh=submesh,
            max_nodes=max_nodes,
            max_steps=max_steps,
            replicates=replicates,
            time=time,
            persistent=persistent,
            season=season,
            varying=varying,
            boundary=boundary,
            family=family,
            exposure=exposure,
            trials=trials,
            censored=censored,
            calibrate=calibrate,
            screen=screen,
            covariates=covariates,
            support=support,
            weights=weights,
            depth=depth,
            reference=reference,
            coords=coords,
            geometry=geometry,
        )
        ready = prepared(self._data, variables, given)
        ds, variables, given = ready[:3]
        survey = survey_of(ds, variables, given, client)
        loaded = ds
        if survey is not None:
            loaded, given, client = survey.sample, for_sample(given), None
        call = keywords.parse(loaded, variables, given)
        run = None if client is None else cluster.runner(client)
        with reporting(progress) as reporter:
            fitted = ready.finished(calls.fit(loaded, call, reporter, run))
        return Fit(fitted if survey is None else Chunked.of(ds, survey, fitted))

    def autofit(self, variables: Names | None = None, **options: Unpack[FitKeywords]) -> Fit:
        """Choose a model from the data alone, and fit it.

        It decides the family, transform, smoothness, anisotropy, scales, trend, correlated nugget,
        replicate means, persistent part, season, structure, and whether the sd and nugget vary in
        space. Gross errors are set aside first. It prefers the simpler model in a near tie, and the
        fit shows its reasons. Its `selection` lists the candidates, and its `code` fits the winner
        again, with calibrate=True.

        Parameters
        ----------
        options
            Any of `fit`. Those that are passed are held, even at their defaults. A `client` also
            shares out the candidates.
        """
        from xspde.fitting.chunked.field import Chunked, held_in_chunks, survey_of
        from xspde.fitting.selection.autofit import autofit
        from xspde.results.fit import Fit

        ds = self._data
        survey = survey_of(ds, variables, options, options.get("client"))
        if survey is None or isinstance(ds, xr.DataTree):
            return Fit(autofit(ds, variables, options))
        held = held_in_chunks(survey, options)
        return Fit(Chunked.of(ds, survey, autofit(survey.sample, variables, held, has_gaps=False)))

    def condition(
        self,
        model: Model | MultivariateMatern,
        *,
        nugget: PerVariable,
        nugget_correlation: PerPair = 0,
        mean: Mean = "constant",
        error: Mapping[str, str] | None = None,
        transform: Transforms | None = None,
        mesh: Mesh | Sequence[Mesh] | None = None,
        replicate_mean: ReplicateMean = "shared",
        method: Method | None = None,
        submesh: bool = True,
        max_nodes: int | None = None,
        replicates: str | None = None,
        time: str | None = None,
        persistent: bool | None = None,
        season: int | None = None,
        boundary: Boundary | None = None,
        family: Families | None = None,
        exposure: Companions | None = None,
        trials: Companions | None = None,
        censored: Companions | None = None,
        covariates: Covariates | None = None,
        support: SupportName | Mapping[str, SupportName] | None = None,
        weights: Covariates | None = None,
        depth: DepthNames | None = None,
        reference: str | None = None,
        dispersion: float | Mapping[str, float] | None = None,
        tweedie_power: float | Mapping[str, float] | None = None,
        df: float | Mapping[str, float] | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> Fit:
        """Cokrige with the model and nugget as given. Only the mean is estimated.

        `nugget_correlation` is across the variables of one site: a scalar, or p × p. `persistent`
        is on where the model has such a part. `dispersion`, `tweedie_power` and `df` are those of
        the families that have them. The other arguments are those of `fit`, but `covariates`,
        `xspde.terms`, `depth` and several sources of one variable are refused, because a given
        model lacks their parameters.
        """
        from xspde.fitting import calls
        from xspde.fitting.keywords import FitKeywords, data_options_of
        from xspde.fitting.preparation import prepared
        from xspde.results.fit import Fit

        _check_model(model, (Model, MultivariateMatern))
        given = FitKeywords(
            covariates=covariates,
            support=support,
            weights=weights,
            depth=depth,
            reference=reference,
            coords=coords,
            geometry=geometry,
            mean=mean,
            error=error,
            transform=transform,
            replicate_mean=replicate_mean,
            replicates=replicates,
            time=time,
            persistent=bool(temporal_in(model).persistent) if persistent is None else persistent,
            season=season,
            family=family,
            exposure=exposure,
            trials=trials,
            censored=censored,
        )
        ready = prepared(self._data, model.variables, given)
        fitted = calls.condition(
            ready.dataset,
            data_options_of(*ready[:3]),
            model,
            nugget=nugget,
            nugget_correlation=nugget_correlation,
            constants={"dispersion": dispersion, "tweedie_power": tweedie_power, "df": df},
            mesh=mesh,
            boundary=boundary,
            method=method,
            submesh=switch("submesh", submesh),
            max_nodes=max_nodes,
        )
        return Fit(ready.finished(fitted))

    def simulate(
        self,
        model: Model,
        *,
        size: int | None = None,
        seed: Seed = None,
        mesh: Mesh | Sequence[Mesh] | None = None,
        chunks: int | None = None,
        time: str | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> xr.Dataset:
        """Draw the model's fields at the Dataset's locations, which need no data.

        `size` adds the dimension `sample`, and `chunks` makes it lazy, in Dask chunks that long.
        An evenly spaced planar grid needs no mesh, and there one `seed` gives a field that changes
        smoothly with the model. `time` names a coordinate or a column of times to draw it at.
        """
        from xspde.results import simulation

        _check_model(model, (Model,))
        return simulation.simulate(
            self._dataset,
            model,
            time=time,
            size=size,
            seed=seed,
            mesh=mesh,
            chunks=chunks,
            coords=coords,
            geometry=geometry,
        )

    def gmrf(
        self,
        model: Model,
        *,
        mesh: Mesh | Sequence[Mesh] | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> GMRF:
        """The model's sparse precision on a mesh, and the projector to the Dataset's locations."""
        from xspde.inputs.space import locations
        from xspde.results.gmrf import GMRF

        _check_model(model, (Model,))
        where = locations.find(self._dataset, coords, geometry, dim=model.dim)
        return GMRF(in_unit(model, where.unit), where, mesh)

    def mesh(
        self,
        *,
        max_edge: float | None = None,
        extension: float | None = None,
        boundary: Boundary | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> Mesh:
        """A mesh with edges up to `max_edge` over the locations, coarsening beyond them.

        `extension`, half the region's diagonal by default, should be at least the range.
        `boundary` ends the mesh at a coast, through which no correlation passes. It is a shapely
        polygon of the water in the Dataset's coordinates, or a grid's mask that is True there.
        """
        from xspde.inputs.space import meshes
        from xspde.inputs.variables import every_location

        ds = self._dataset
        places = every_location(ds, coords, geometry)
        return meshes.make_mesh(ds, places, max_edge, extension, boundary)

    def grid(
        self,
        *,
        shape: int | Sequence[int] | None = None,
        spacing: float | Sequence[float] | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> xr.Dataset:
        """An empty Dataset on a grid that covers the locations, or all the sources of a DataTree.

        `shape` and `spacing` are in the order of its dimensions: (y, x), or (lat, lon). On the
        sphere, `spacing` is in km at the middle latitude.
        """
        from xspde.fitting.preparation import covered
        from xspde.inputs.space import grids

        ds, places = covered(self._data, coords, geometry)
        return grids.make_grid(ds, places, shape, spacing)

    def variogram(
        self,
        variables: Names | None = None,
        *,
        bins: int | Sequence[float] = 15,
        max_distance: float | None = None,
        direction: float | None = None,
        tolerance: float = 22.5,
        max_pairs: int = 1_000_000,
        mean: Mean = "constant",
        transform: Transforms | None = None,
        replicate_mean: ReplicateMean = "shared",
        replicates: str | None = None,
        time: str | None = None,
        time_lags: int | Sequence[float] | None = None,
        season: int | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> xr.Dataset:
        """Empirical direct and cross variograms of the residuals from a least-squares mean.

        Parameters
        ----------
        bins
            How many, up to `max_distance` (a third of the region's diagonal); or their edges.
        direction
            Use only the pairs within `tolerance` degrees of this angle, anticlockwise from east.
            The covariance is then that of variable_i with variable_j further along it.
        max_pairs
            Sites are sampled to give about this many pairs.
        time_lags
            With `time`: how many of its typical steps to look ahead, four by default; or the lags.

        Returns
        -------
        `variogram` (half the mean product of differences) with its `count` of pairs, `covariance`
        and `correlation`, on (distance, variable_i, variable_j). With `time` they also have the
        dimension `time_lag`, by which variable_j is later, and the distance 0 of a site to itself.
        """
        from xspde.inputs.options import DataOptions
        from xspde.inputs.reading import read_inputs
        from xspde.results.variogram import variogram

        ds = self._dataset
        options = DataOptions.parse(
            ds,
            variables,
            coords=coords,
            geometry=geometry,
            mean=mean,
            transform=transform,
            replicate_mean=replicate_mean,
            replicates=replicates,
            time=time,
            season=season,
        )
        inputs, _ = read_inputs(ds, options)
        return variogram(
            inputs,
            bins=bins,
            max_distance=max_distance,
            direction=direction,
            tolerance=tolerance,
            max_pairs=max_pairs,
            time_lags=time_lags,
        )

    def explore(
        self,
        *,
        boundary: Boundary | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> Explorer:
        """The workbench, with the simulation and the covariance widgets in further tabs.

        They share one `.model`. `boundary` is a coast, as in `fit`. An empty Dataset will do, if
        the data are to be uploaded.
        """
        from xspde.widgets.explorer import Explorer

        return Explorer(self._recipe(boundary, coords, geometry))

    def simulation_widget(
        self,
        model: Model | None = None,
        *,
        boundary: Boundary | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> SimulationWidget:
        """Sliders for a model, over maps of a draw. It has `.model`, `.dataset`, `.code`."""
        from xspde.widgets.models.simulation import SimulationWidget

        if model is not None:
            _check_model(model, (Model,))
        return SimulationWidget(self._region(boundary, coords, geometry), model)

    def fit_widget(
        self,
        *,
        boundary: Boundary | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> FitWidget:
        """The workbench, from a file to a map. It has `.fit`, `.model`, `.dataset` and `.code`."""
        from xspde.widgets.fitting import FitWidget
        from xspde.widgets.work.state import Workbench

        return FitWidget(Workbench(self._recipe(boundary, coords, geometry)))

    def covariance_widget(
        self,
        model_or_fit: Model | MultivariateMatern | Fit,
        *,
        boundary: Boundary | None = None,
        coords: Coords | None = None,
        geometry: Geometry | None = None,
    ) -> CovarianceWidget:
        """A model's covariances beside the data's, and its correlation with a point you click."""
        from xspde.results.fit import Fit
        from xspde.widgets.models.covariance import CovarianceWidget

        if not isinstance(model_or_fit, Fit):
            _check_model(model_or_fit, (Model, MultivariateMatern))
        return CovarianceWidget(self._region(boundary, coords, geometry), model_or_fit)

    def _region(
        self, boundary: Boundary | None, coords: Coords | None, geometry: Geometry | None
    ) -> Region:
        from xspde.widgets.data.recipe import plain_region

        return plain_region(self._recipe(boundary, coords, geometry))

    def _recipe(
        self, boundary: Boundary | None, coords: Coords | None, geometry: Geometry | None
    ) -> Recipe:
        from xspde.widgets.data.recipe import given

        return given(self._table, self._dataset, boundary, coords, geometry)


def _check_model(model: object, kinds: tuple[type, ...]) -> None:
    if not isinstance(model, kinds):
        example = "model.to_spde().model" if isinstance(model, MultivariateMatern) else "fit.model"
        raise SPDETypeError(
            Phrase(
                "model must be an xspde.Model",
                Code(f", such as {example}"),
                f". Got a {type(model).__name__}.",
            )
        )
