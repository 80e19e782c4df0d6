"""Which calls are fitted in chunks, and their model conditioned on any of the sites."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xspde.common import collected_warnings
from xspde.common.errors import conditioning_explained
from xspde.common.messages import Message
from xspde.engines.plan import Plan
from xspde.engines.posterior import Posterior
from xspde.estimation.estimate import Estimate
from xspde.fitting import keywords
from xspde.fitting.chunked import survey
from xspde.fitting.chunked.survey import Survey
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import Call, FitKeywords
from xspde.fitting.mean import mean_prior
from xspde.inputs import pieces
from xspde.inputs.forms import ragged
from xspde.inputs.forms.tables import geometry_name
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.pieces import Pieces
from xspde.inputs.reading import read_inputs
from xspde.inputs.variables import variable_locations
from xspde.model.parameters import Parameters
from xspde.parameters.options import FitOptions

if TYPE_CHECKING:
    from dask.distributed import Client

    from xspde.common.types import Names


def survey_of(
    ds: xr.Dataset | xr.DataTree,
    variables: "Names | None",
    given: FitKeywords,
    client: "Client | None",
) -> Survey | None:
    """The survey of data that are to be fitted in chunks, or None if they are to be loaded."""
    are_means = given.get("support") == "cells" or given.get("depth") is not None
    if isinstance(ds, xr.DataTree) or are_means or geometry_name(ds) is not None:
        return None
    is_lazy = bool(pieces.stored_chunks(ds))
    largest = max((own.size for own in ds.variables.values()), default=0)
    if not (is_lazy or client is not None) or largest <= survey.MOST_SITES:
        return None
    corner = pieces.corner(ds)
    with collected_warnings():
        call = keywords.parse(corner, variables, given)
        options = call.data_options
        if (
            not _is_local(call)
            or options.are_averages
            or ragged.as_long_table(corner, options.variables) is not corner
        ):
            return None
        first, *others = variable_locations(
            corner, options.variables, options.coords, options.geometry
        )
    is_shared = all(where.names == first.names for where in others)
    if not (is_shared and set(first.names) <= set(ds.variables)):
        return None
    needed = [*options.variables, *options.covariates, *options.companions, *first.names]
    source = Pieces.of(ds, first.dims, needed)
    found = (
        Survey.of(source, options, client) if math.prod(source.shape) > survey.MOST_SITES else None
    )
    return None if found is None or (found.is_wide and call.options.anisotropic) else found


def for_sample(given: FitKeywords) -> FitKeywords:
    """The sample is fitted in this process, by the engine that will map the regions."""
    return keywords.without(given, ["client"]) | {"method": "neighbours"}


def held_in_chunks(surveyed: Survey, given: FitKeywords) -> FitKeywords:
    """What `autofit` holds for the sample, so that regions can map whichever model it chooses."""
    has_replicates = any(own.ndim > 1 for own in surveyed.sample.data_vars.values())
    return (FitKeywords(persistent=False) if has_replicates else FitKeywords()) | for_sample(given)


def _is_local(call: Call) -> bool:
    """Whether nearest neighbours can map a region of the model from the sites near it."""
    data, options = call.data_options, call.options
    has_mesh = call.mesh is not None or call.boundary is not None or "range" in data.varying
    has_labels = data.label is not None or data.persistent or any(data.varying.values())
    # Each region estimates its own mean, so a basis would be another one in each.
    has_basis = bool(data.learnt or data.term_kinds - {"group"})
    return options.engine in (None, "neighbours") and not (
        has_mesh or has_labels or has_basis or options.asymmetric
    )


@dataclass(frozen=True, eq=False)
class Conditioner:
    """The model of a sample's fit, without its data."""

    data_options: DataOptions
    options: FitOptions
    estimate: Estimate  # whose posterior has no sites
    spans: dict[
        str, tuple[float, float]
    ]  # a value under Box–Cox, and its image's way to its double

    @classmethod
    def of(cls, fitted: Fitted) -> "Conditioner":
        assert fitted.options is not None
        inputs, posterior, spans = fitted.inputs, fitted.posterior, {}
        for j, name in enumerate(inputs.names):
            if inputs.options.transform[name] == "boxcox":
                value = float(np.nanmax(inputs.modelled[:, j]))
                spans[name] = value, _span(fitted.inputs, j, value)
        bare = replace(posterior, data=posterior.data.subset(np.arange(0)), meshing=None)
        estimate = replace(fitted.estimate, posterior=bare)
        return cls(replace(inputs.options, blunders={}), fitted.options, estimate, spans)

    def on(self, ds: xr.Dataset) -> Fitted:
        """The model conditioned on these sites, with a mean that is estimated from them."""
        old = self.estimate.posterior
        with collected_warnings():  # the sample's fit has given them
            inputs, _ = read_inputs(ds, self.data_options, fixed=self.options.fixed)
        inputs = inputs.with_power(old.parameters.power)
        # The unit of a Box–Cox scale is the geometric mean of the values at hand.
        factors = np.ones(len(inputs.names))
        for name, (value, span) in self.spans.items():
            j = inputs.names.index(name)
            factors[j] = _span(inputs, j, value) / span

        def scaled(parameters: Parameters) -> Parameters:
            return parameters.amplified(factors)

        data = inputs.data
        if old.data.responses is not None and old.data.responses.propagated:
            data = data.propagated()
        plan = Plan.of(data, old.process, "neighbours", None)
        prior = mean_prior(inputs, self.options)
        with conditioning_explained():
            posterior = Posterior(data, scaled(old.parameters), plan, None, prior, old.tempering)
            log_likelihood = posterior.conditioned.log_likelihood + inputs.log_jacobian
        others = [
            replace(own, parameters=scaled(own.parameters)) for own in self.estimate.alternatives
        ]
        estimate = replace(self.estimate, posterior=posterior.settled(), alternatives=others)
        return Fitted(inputs, self.options, estimate, log_likelihood, ())


def _span(inputs: Inputs, j: int, value: float) -> float:
    return float(np.diff(inputs.transforms[j].forward(np.array([value, 2 * value])))[0])


@dataclass(frozen=True, eq=False)
class Chunked:
    """A large Dataset, with the fit to its sample."""

    dataset: xr.Dataset
    survey: Survey
    of_sample: Fitted

    @classmethod
    def of(cls, ds: xr.Dataset, surveyed: Survey, of_sample: Fitted) -> "Chunked":
        note = Message(
            f"The parameters and the figures above are of a sample of "
            f"{len(of_sample.inputs.data.points):,} sites. Maps use all {surveyed.count:,}."
        )
        return cls(ds, surveyed, replace(of_sample, notes=(note, *of_sample.notes)))

    @cached_property
    def loaded(self) -> Fitted:
        """The model conditioned on all the data in this process, if there is room for them."""
        sample, whole = self.of_sample, Conditioner.of(self.of_sample).on(self.dataset)
        note = Message(
            f"The parameters are estimated from {len(sample.inputs.data.points):,} sites."
        )
        notes = (note, *sample.notes[1:])
        return replace(
            whole, notes=notes, selection=sample.selection, map_warnings=sample.map_warnings
        )
