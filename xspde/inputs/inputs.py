"""A Dataset read for a fit: its variables as plain arrays, and what leads back to its labels.

There are n sites, p variables, R replicates and k coefficients of the means.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.engines.data import Data
from xspde.engines.extents import Extents
from xspde.engines.timeline import Linking
from xspde.inputs import ordering, sources
from xspde.inputs.averages.design import Averaging
from xspde.inputs.averages.sites import AveragedSites, along_depths, are_only_areas, read_spans
from xspde.inputs.decoding.numbers import DESCRIPTIVE_ATTRS
from xspde.inputs.distributions.scoring import Scored, Window
from xspde.inputs.distributions.transforms import powered_values
from xspde.inputs.distributions.variable import BackTransform
from xspde.inputs.learnt.stack import Stack
from xspde.inputs.learnt.term import MOST_COLUMNS, Learnt
from xspde.inputs.mean import coefficients
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.depth import DepthLine
from xspde.inputs.mean.season import Season
from xspde.inputs.mean.term import ModelFrame, Term, side_by_side
from xspde.inputs.mean.trend import ReadAt, Trend, column_budget
from xspde.inputs.measurements import (
    Measurements,
    Support,
    find_supports,
    terms_at_sites,
    values_at_sites,
)
from xspde.inputs.options import DataOptions
from xspde.inputs.rasters.raster import Raster
from xspde.inputs.rasters.stack import Rasters
from xspde.inputs.replicates import find_replicates, with_time
from xspde.inputs.space import patches
from xspde.inputs.space.sampled import SampledArea
from xspde.inputs.values import read_variable
from xspde.inputs.variables import variable_locations
from xspde.inputs.varying import read_drivers
from xspde.model.families.base import LinkFamily
from xspde.model.families.responses import Responses
from xspde.model.parameters import Parameters
from xspde.model.relevance import Relevance
from xspde.parameters.power import fixed_power

_NEXT_TO_NOTHING = 1e-6  # of an ordinary value


class Linearisation(NamedTuple):
    """The sites as rows of the model, in the terms of `Inputs`."""

    design: Array
    offset: Array
    extents: Extents


class Inputs:
    """A Dataset's variables as `data`, with all that is needed to label results like them.

    Attributes
    ----------
    names, transforms, trends
        One for each variable.
    placed
        All the terms of those trends.
    stacks, learnt, rasters
        The option `covariates` at the values of each variable that has any; their term,
        once `options.relevance` has their weights; and any rasters that they came from.
    coords
        The names of each variable's coordinates.
    where
        The first variable's locations, whose geometry and unit all the others share.
    replicates
        What the R replicates are, and their labels.
    dataset
        A decoded copy of the variables, errors, covariates and coordinates.
    supports, averaged
        Which locations the n sites are; and for each support what they are means over, unless
        all the values are plain points.
    depth_axis, weights
        The vertical axis, and what weights the places within an area, or None.
    values
        (n, p, R) on the data's scale, NaN where not observed.
    modelled
        The same, with an ordinary value for each that is `set_aside`.
    size, side
        (n, p, 1 or R): each value's exposure or trials, and whether it is a limit.
    labels, owner, free
        For each coefficient: its row in the summary, its variable, and whether it is estimated.
    origin, basis
        The coefficients that users see are `origin + basis @ β`, for the β of `data.design`.
    offset
        (n, p, 1 or R): the provisional mean, whose coefficients are `origin`.
    drivers
        The covariates of `varying`.
    data
        What the engines take. Its values are transformed, and then have `offset` taken off.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        options: DataOptions,
        *,
        fixed: Mapping[str, float] | None = None,
        like: "Inputs | None" = None,
    ) -> None:
        """`dataset` is a fit's private copy. `fixed` may hold coefficients and powers by name.

        Inputs of the same values that it is `like` lend it what they have learnt of covariates.
        """
        self.dataset = dataset
        self.options = options
        self.names = options.variables
        self.rasters: Rasters | None = None
        self.weights: Rasters | None = None
        self.is_linearised = False
        fixed = self._fixed = {} if fixed is None else fixed

        # Where the variables lie.
        places = variable_locations(
            dataset,
            self.names,
            options.coords,
            options.geometry,
            label={name: options.label_of(name) for name in self.names}
            if options.source
            else options.label,
            converted=options.converted,
        )
        places = along_depths(dataset, options, places)
        self.where = places[0]
        self.coords = {name: where.names for name, where in zip(self.names, places, strict=True)}
        self.replicates = find_replicates(
            dataset, self.names, places, options.label, _other_labels(options)
        )
        if options.time is not None:
            self.replicates = with_time(dataset, self.replicates, options.time)

        # Their values.
        variables = [
            read_variable(dataset, name, where, options, fixed_power(name, fixed), self.replicates)
            for name, where in zip(self.names, places, strict=True)
        ]
        self.transforms = [variable.transform for variable in variables]
        spans, self.depth_axis = read_spans(dataset, options, variables)
        descriptions = None
        if options.ordered:
            located = [(variable.where, variable.values) for variable in variables]
            self.replicates = ordering.with_ordered_replicates(self.replicates, located)
            described_by = [*options.covariates, *options.companions]
            described_by += [own for name in self.names for own in options.depth_of(name)]
            described_by += [patches.name_of(key, patches.NUMBER) for key in options.areas.values()]
            descriptions = [dataset[name] for name in described_by if name in dataset.variables]
        identities = {where: own.identity for where, own in spans.items()}
        self.supports = find_supports(variables, self.replicates, descriptions, identities)
        self.averaged = [AveragedSites(own, spans[own.where]) for own in self.supports if spans]
        self.values = values_at_sites(self.supports, [variable.values for variable in variables])
        self.modelled = self.values
        if options.blunders:
            modelled = [variable.modelled for variable in variables]
            self.modelled = values_at_sites(self.supports, modelled)
        plain = values_at_sites(self.supports, [variable.plain for variable in variables])
        self.size = terms_at_sites(self.supports, enumerate(v.size for v in variables))
        self.side = terms_at_sites(self.supports, enumerate(v.side for v in variables))
        self._floors = [variable.floor for variable in variables]

        # Their means.
        frames = [
            ModelFrame(dataset, where, self.replicates.dims, depth_names=options.depth_of(name))
            for name, where in zip(self.names, places, strict=True)
        ]
        observed = ~np.isnan(self.values)
        points = np.concatenate(
            [own.points(dataset) for own in self.averaged] or [own.points for own in self.supports]
        )
        self.stacks: dict[int, Stack] = {} if like is None else like.stacks
        self.learnt: dict[int, Learnt] = {} if like is None else like.learnt
        if like is None:
            self._read_covariates(frames, variables, points)
        self.trends = [self._trend(j, frames[j], own) for j, own in enumerate(variables)]
        self.placed = coefficients.placed(self.trends)
        self.labels, self.owner = coefficients.labels_and_owners(self.trends)
        coefficients.check_size(self.trends, plain)
        self._frames = frames
        design = self._design(like)
        self.origin, self.basis, self.free = coefficients.standardise(
            self.trends, design, plain, fixed
        )
        self.offset, design = self.offset_and_design(design)

        # What their sds, ranges and nuggets follow.
        self.drivers = read_drivers(dataset, options.varying, variables, self.supports, observed)

        # What the engines take.
        is_linked = options.time is not None or options.persistent
        is_exact = np.broadcast_to(self.side == 0, self.values.shape)
        self.data = Data(
            points=points,
            spherical=self.where.spherical,
            values=plain - self.offset,
            design=design,
            owner=self.owner[self.free],
            error=terms_at_sites(self.supports, enumerate(v.error for v in variables)),
            separate=options.replicate_mean == "separate",
            powered=powered_values(self.transforms, self.modelled, is_exact),
            linking=Linking(self.replicates.timeline(), options.persistent) if is_linked else None,
            varying=self.drivers.for_data,
            bases=coefficients.bases(self.trends, self.free),
            extents=Extents.joined([own.extents for own in self.averaged]) if spans else None,
            fields=_field_numbers(options),
        )
        if options.areas:
            self.data = replace(self.data, only_areas=are_only_areas(dataset, options, self.data))
        if options.family or self.side.any():
            self.data = self._with_responses(self.data)

    def _with_responses(self, data: Data) -> Data:
        """The data with pseudo-observations, starting at the plain values and their variance."""
        families = tuple(self.options.family_of(name) for name in self.names)
        spread = np.ones(data.size)
        for j, family in enumerate(families):
            values = data.values[:, j][data.observed[:, j]]
            if family.link == "identity" and len(values) and np.ptp(values) > 0:
                spread[j] = values.var()
        responses = Responses(
            families,
            spread,
            measured=np.nan_to_num(self.values),
            size=self.size,
            side=self.side,
            offset=self.offset,
            plain=np.nan_to_num(data.values),
            known=data.error,
            shift=np.zeros(data.values.shape),
            propagated="student_t" in self.options.family.values(),
        )
        data = replace(data, responses=responses)
        variance = np.where(data.is_pseudo, spread[:, None], 0)
        for j, family in enumerate(families):
            if isinstance(family, LinkFamily):
                mask = data.observed[:, j]
                y, size, eta = (
                    np.broadcast_to(array[:, j], mask.shape)[mask]
                    for array in (self.values, self.size, data.values + self.offset)
                )
                variance[:, j][mask] = 1 / family.derivatives(y, size, eta).curvature
        return replace(data, error=data.error + variance)

    @property
    def fixable(self) -> list[str]:
        """The `labels` that may be fixed or given a prior: all but those of basis effects."""
        is_random = np.concatenate([trend.is_random for trend in self.trends])
        return [label for label, random in zip(self.labels, is_random, strict=True) if not random]

    @property
    def exact_values(self) -> Array:
        """(n, p, R): the values that the model sees, with NaN for gaps and for limits."""
        return np.where(self.side == 0, self.modelled, np.nan)

    @cached_property
    def set_aside(self) -> Array:
        """(n, p, R): the blunders. The model sees an ordinary value with a vast error instead."""
        return self.data.observed & (self.modelled != self.values)

    @cached_property
    def limit_side(self) -> Array:
        """(n, p, R): `side` where a value is a limit. A true zero is none, as it is known."""
        has_floor = np.array([floor is not None for floor in self._floors])[:, None]
        is_limit = self.data.observed & ~(has_floor & (self.values == 0))
        return np.where(is_limit, self.side, 0).astype(np.int8)

    @cached_property
    def sampled_area(self) -> SampledArea:
        """The area that the sites of all the variables and replicates sample."""
        points, extents = self.data.points, self.data.extents
        if extents is not None:
            points = extents.nodes[extents.shares.any(axis=(2, 3))]
        return SampledArea.of(points, self.data.spherical)

    @cached_property
    def positions(self) -> Array:
        """The sites' points with any depth, on which a step is shorter than between profiles."""
        data, axis = self.data, self.depth_axis
        if data.extents is None or axis is None:
            return data.points
        steps = axis.along(data.extents.mean_depths) * np.ptp(axis.span) / axis.step
        spacing = data.profile_spacing if len(data.places[0]) > 1 else 1.0
        return np.column_stack([data.points, spacing / 2 * steps])

    def per_unit(self, j: int) -> Array:
        """(n, R): a variable's values for one trial or unit of exposure, as its maps are."""
        size = self.size[:, j]
        return self.values[:, j] / np.where(size > 0, size, 1)

    def size_in_words(self, name: str) -> str:
        """The column of a variable's exposure, or else what the sizes of its areas are of."""
        column = self.options.exposure[name]
        if self.options.has_own_size(name):
            return str(self.dataset[column].attrs["long_name"])
        return column

    def back_transform(self, j: int, parameters: Parameters) -> BackTransform:
        """The way from the Gaussian to the data of variable j, under some parameters."""
        transform = self.transforms[j]
        if parameters.power is not None:
            transform = transform.with_power(parameters.power[j])
        return BackTransform(transform, parameters.family(j), self._floors[j])

    def support_of(self, j: int) -> Support:
        """The locations at which a variable was measured."""
        return next(support for support in self.supports if j in support.variables)

    def scored(
        self,
        j: int,
        parameters: Parameters,
        index: tuple[Array, Array],
        mean: Array,
        variance: Array,
        *,
        as_given: bool = False,
    ) -> Scored:
        """A variable's values at some sites and replicates, with their Gaussians less `offset`.

        Those that were set aside are `as_given`, or else as the model sees them.
        """

        def picked(array: Array) -> Array:
            return np.broadcast_to(array, self.values.shape)[:, j][index]

        values = picked(self.values if as_given else self.modelled)
        distribution = self.back_transform(j, parameters).of_measurement(picked(self.size))
        if self.options.blunders:
            known = self.data.with_power(parameters.power).known_error
            vast = picked(known) * picked(self.set_aside)
            variance = np.maximum(variance - vast, np.spacing(vast))
            if as_given and distribution.least == 0:
                # A blunder may have no image under the transform. It counts as next to nothing.
                is_off = picked(self.set_aside) & (values <= 0)
                values = np.where(is_off, _NEXT_TO_NOTHING * picked(self.modelled), values)
        mean = mean + picked(self.offset)
        return Scored(distribution, mean, variance, values, picked(self.side), self._windows[j])

    def compared_values(self, j: int) -> Array:
        """(n, R): a variable's values as the errors of predictions see them."""
        return self._windows[j].clipped(self.values[:, j], self.limit_side[:, j])

    @cached_property
    def _windows(self) -> list[Window]:
        side = self.limit_side
        return [Window.of(self.values[:, j], side[:, j]) for j in range(len(self.names))]

    def with_power(self, power: Array | None) -> "Inputs":
        """These inputs under other Box–Cox powers (p,). The `offset` stays."""
        if power is None:
            return self
        moved = copy(self)
        moved.transforms = [old.with_power(power[j]) for j, old in enumerate(self.transforms)]
        moved.data = self.data.with_power(power)
        return moved

    def as_estimated(self, parameters: Parameters) -> "Inputs":
        """These inputs with the Box–Cox powers and the terms that suit some parameters."""
        inputs, effects = copy(self.with_power(parameters.power)), iter(parameters.basis_effects)

        def estimated(term: Term) -> Term:
            return term.as_estimated(next(effects)) if term.is_random else term

        inputs.trends = [
            replace(own, terms=tuple(map(estimated, own.terms))) for own in self.trends
        ]
        inputs.placed = coefficients.placed(inputs.trends)
        return inputs

    def with_rasters(self, rasters: Rasters | None, weights: Rasters | None) -> "Inputs":
        """These inputs, whose targets get the covariates that they lack from some rasters."""
        inputs = copy(self)
        inputs.rasters, inputs.weights = rasters, weights
        return inputs

    @property
    def weighting(self) -> Raster | None:
        """The one raster of any `weights`."""
        if self.weights is not None and not self.weights.layers:
            raise SPDEValueError(
                "The fit's weights were too large to store, and areas cannot do without them.",
                "Fit again, or coarsen the weights before you store the fit.",
            )
        return None if self.weights is None else self.weights.layers[0]

    @property
    def linearisation(self) -> "Linearisation":
        assert self.data.extents is not None
        return Linearisation(self.data.design, self.offset, self.data.extents)

    def linearised(self, rows: "Linearisation") -> "Inputs":
        """These inputs with other rows, as `targets/linearising.py` finds them."""
        inputs = copy(self)
        inputs.data = self.data.relinearised(rows.design, rows.offset - self.offset, rows.extents)
        inputs.offset, inputs.is_linearised = rows.offset, True
        return inputs

    def averaging(self, sites: AveragedSites, variables: list[int]) -> Averaging:
        """What the terms of some variables read at the sites of their support."""
        readings = {
            term: self.readings(j, term)[sites.support.rows]
            for j, term, _ in self.placed
            if j in variables
        }
        return Averaging(sites.interior, readings)

    def _sites_of(self, j: int) -> AveragedSites | None:
        return next((own for own in self.averaged if j in own.support.variables), None)

    def _read_at(self, j: int, frame: ModelFrame, variable: Measurements) -> ReadAt:
        sites = self._sites_of(j)
        if sites is None:
            return lambda _: (frame, variable)
        return partial(sites.read_at, frame, variable)

    def with_relevance(self, relevance: dict[str, Relevance]) -> "Inputs":
        """The same data, with a term for the covariates of each variable that has these weights."""
        return Inputs(self.dataset, replace(self.options, relevance=relevance), fixed=self._fixed)

    def _read_covariates(
        self, frames: list[ModelFrame], variables: list[Measurements], points: Array
    ) -> None:
        options, budget = self.options, min(column_budget(self.values.shape), MOST_COLUMNS)
        for j, (frame, variable) in enumerate(zip(frames, variables, strict=True)):
            if variable.name not in options.learnt or not variable.observed.any():
                continue
            names = options.learnt[variable.name]
            read = zip(names, map(self._read_at(j, frame, variable), names), strict=True)
            covariates = tuple(
                Covariate.with_gaps(own, name, values) for name, (own, values) in read
            )
            readings = terms_at_sites(
                self.supports, [(j, own.read(frame)[0]) for own in covariates]
            )
            stack = Stack(covariates, readings, ~np.isnan(self.values[:, j]), points)
            sites = self._sites_of(j)
            if sites is not None and not set(names).isdisjoint(sites.interior.frame.ds.variables):
                stack = replace(stack, interior=sites.interior, first_row=sites.support.rows.start)
            self.stacks[j] = stack
            if variable.name in options.relevance:
                self.learnt[j] = Learnt(stack, options.relevance[variable.name], budget)

    def _trend(self, j: int, frame: ModelFrame, variable: Measurements) -> Trend:
        options = self.options
        mean, budget = options.mean[variable.name], column_budget(self.values.shape)
        terms = list(Trend.of(self._read_at(j, frame, variable), variable, mean, budget).terms)
        axis, sites = self.depth_axis, self._sites_of(j)
        is_open = mean != "zero" and not any(term.name in frame.depth_names for term in terms)
        if axis is not None and sites is not None and is_open:
            has_value = ~np.isnan(self.values[sites.support.rows, j]).all(axis=1)
            extents = sites.extents[np.flatnonzero(has_value)]
            nodes = extents.depths[extents.depth_shares[..., 0, 0] > 0]
            separate = options.replicate_mean == "separate"
            terms += DepthLine.terms(axis, extents.mean_depths, nodes, separate)
        if options.season:
            column = options.label_of(variable.name)
            terms.append(Season.of(self.replicates, options.label, options.season, column))
        if j in self.learnt:
            terms.append(self.learnt[j])
        return Trend(variable.name, tuple(terms))

    def readings(self, j: int, term: Term) -> Array:
        """(n, ·, 1 or R): what a term of variable j reads at the sites."""
        if isinstance(term, Learnt):
            return term.stack.readings
        return terms_at_sites(self.supports, [(j, own) for own in term.read(self._frames[j])])

    def _columns(self, j: int, term: Term, readings: Array) -> Array:
        """A term's design (n, ·, 1 or R), which is 0 where its variable has no value."""
        wanted = ~np.isnan(self.values[:, j])
        if readings.shape[2] == 1:
            wanted = np.any(wanted, axis=1)[:, None]
        sites = self._sites_of(j)
        if sites is not None and term.read_within(sites.interior[:1].frame):
            rows = sites.support.rows
            design = np.zeros((len(readings), len(term.column_names), readings.shape[2]))
            design[rows] = Averaging(sites.interior, {term: readings[rows]}).mean(term)
            design = np.where(wanted[:, None], design, 0)
        else:
            design = term.design(readings, wanted)
        design = np.nan_to_num(design, copy=False)
        design[:, design.shape[1] - term.unseen :] = 0
        return design

    def _design(self, like: "Inputs | None") -> Array:
        """All the means' terms (n, k, 1 or R) in users' units."""
        known = {}
        if like is not None:
            number = np.cumsum(like.free) - 1
            known = {
                term: like.data.design[:, number[columns.start] : number[columns.stop - 1] + 1]
                for _, term, columns in like.placed
                if isinstance(term, Learnt)
            }
        return side_by_side(
            len(self.values),
            [
                known[term] if term in known else self._columns(j, term, self.readings(j, term))
                for j, term, _ in self.placed
            ],
        )

    def offset_and_design(self, design: Array) -> tuple[Array, Array]:
        """A design (m, k, ·) in users' units as the provisional mean (m, p, ·) and β's design."""
        is_owner = self.owner[:, None] == np.arange(len(self.names))
        origin_by_variable = np.where(is_owner, self.origin[:, None], 0.0)  # (k, p)
        # The basis leaves the random coefficients as they are, and those may be hundreds.
        is_fixed = ~np.concatenate([trend.is_random for trend in self.trends])
        fixed, changed = design[:, is_fixed].mT, is_fixed[self.free]
        moved = design.compress(self.free, axis=1)
        moved[:, changed] = (fixed @ self.basis[np.ix_(is_fixed, changed)]).mT
        return (fixed @ origin_by_variable[is_fixed]).mT, moved

    @property
    def log_jacobian(self) -> float:
        """What the transforms add to a log density, on the way back to the data's scale."""
        return self.log_jacobian_of(self.exact_values)

    def log_jacobian_of(self, values: Array) -> float:
        """The `log_jacobian` of some of the `exact_values` (·, p, ·)."""
        total = 0.0
        for j, transform in enumerate(self.transforms):
            y = values[:, j]
            total += np.log(transform.slope(y[~np.isnan(y)])).sum()
        return float(total)

    def attrs(self, name: str, label: str | None = None) -> dict[str, str]:
        """A variable's attributes. With a `label`, its units and its long name with that added."""
        source = self.dataset[name].attrs
        if label is None:
            return {key: source[key] for key in DESCRIPTIVE_ATTRS if key in source}
        units = {"units": source["units"]} if "units" in source else {}
        return units | {"long_name": f"{source.get('long_name', name)}, {label}"}


def _other_labels(options: DataOptions) -> list[str]:
    """The column of the times or replicates in each source but the reference."""
    paths = dict.fromkeys(options.source.values()) if options.label is not None else {}
    return [sources.named_in(path, str(options.label)) for path in paths]


def _field_numbers(options: DataOptions) -> Array | None:
    names = options.variables
    numbers = [names.index(options.measures.get(name, name)) for name in names]
    return np.array(numbers) if options.measures else None
