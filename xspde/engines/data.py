"""Observations as arrays: n sites, p variables, R replicates and k mean coefficients.

In each replicate, variable j at a site is

    value = Σ design_c β_c + field_j + noise_j,

where the sum is over the coefficients c whose `owner` is j. The noise is the nugget plus a known
`error`. Values that are not Gaussian have pseudo-observations of that form: see `Responses`. With
`extents` the field is a mean over a site's area or depths, and all the rows of a profile have the
same point.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import distinct, indices_by_label, sample
from xspde.common.threads import query_workers
from xspde.common.types import Quantity
from xspde.engines.basis import BasisColumns
from xspde.engines.extents import Extents
from xspde.engines.functional import Functional, in_slots
from xspde.engines.timeline import Linking, Tiles, Timeline
from xspde.mesh.sizing import site_spacing
from xspde.model.boxcox import PoweredValues
from xspde.model.families.responses import Responses
from xspde.model.variation import DriverTerm, SdFactors

_SPACING_SAMPLE = 100_000  # sites
_SAME_SITE = 1e-7  # of the extent; points this close count as one site in the spacing
NULL_EIGENVALUE = 1e-12  # of the largest one


@dataclass(frozen=True, eq=False)
class ReplicateGroup:
    """Values that share one factorisation, in m rows and c columns.

    Independent replicates with the same gaps, errors and covariates each have a column. Linked ones
    are stacked in a single column, with a row for each site at each time.
    """

    slots: Array  # (1 or m, c): the replicate that each value is of
    rows: Array  # (m,): the site of each row
    observed: Array  # (m, p)
    columns: Array  # (m, p, c + k): the values, then the design; 0 where not observed
    error: Array  # (m, p): known variances
    sign: int = field(default=1, kw_only=True)  # −1 if its density divides the likelihood
    # (m, p), where parameters vary: what divides the columns, and multiplies the nugget's sds.
    sd: Array | None = field(default=None, kw_only=True)
    nugget_factor: Array | None = field(default=None, kw_only=True)

    def pick(self, array: Array) -> Array:
        """The group's rows (m, p, ...) of an array (n, p, 1 or R, ...) that its columns share."""
        return in_slots(array, self.rows, self.slots[:, 0])

    def part_of(self, array: Array) -> Array:
        """The group's part (m, p, c) of an array (n, p, R), scaled as its values are."""
        part = np.where(self.observed[..., None], array[self.index], 0)
        return part if self.sd is None else part / self.sd[..., None]

    def scaled(self, sd_factors: SdFactors | None) -> Self:
        """The group divided by its sd factors, as an engine sees it. See `local/factors.py`."""
        if sd_factors is None:
            return self
        sd = np.where(self.observed, np.exp(self.pick(sd_factors.log_sd)), 1)
        return replace(
            self,
            columns=self.columns / sd[..., None],
            error=self.error / sd**2,
            sd=sd,
            nugget_factor=np.exp(self.pick(sd_factors.log_nugget)) / sd,
        )

    def nugget_blocks(self, nugget: Array) -> Array:
        """The nugget at each site (m, p, p), from the typical one (p, p) or from blocks."""
        factor = self.nugget_factor
        if factor is None:
            return np.broadcast_to(nugget, (len(self.rows), *nugget.shape[-2:]))
        return nugget * factor[:, :, None] * factor[:, None, :]

    @property
    def count(self) -> int:
        """c, the number of columns of values."""
        return self.slots.shape[1]

    @property
    def replicates(self) -> Array:
        """(c,): the replicate of each column, unless they are stacked."""
        return self.slots[0]

    @property
    def index(self) -> tuple[Array, Array, Array]:
        """Picks its values (m, p, c) from an array that is shaped like the data's."""
        variables = np.arange(self.observed.shape[1])[:, None]
        return self.rows[:, None, None], variables, self.slots[:, None]

    @property
    def values(self) -> Array:
        """The columns of values: (m, p, c)."""
        return self.columns[..., : self.count]

    @property
    def design(self) -> Array:
        """The columns of the design: (m, p, k)."""
        return self.columns[..., self.count :]


@dataclass(frozen=True, eq=False)
class Varying:
    """What may vary in space, and what it may follow."""

    smooth: tuple[Quantity, ...]
    terms: tuple[DriverTerm, ...]  # c
    drivers: Array  # (n, c, 1 or R): the terms' values less their means, and 0 where not observed
    points: Array  # the sites' true positions, which a sample in sectors does not have


class SiteSpacing(NamedTuple):
    """Distinct sites that stand for a set of points, and how far apart the points lie at each."""

    sites: Array  # (m, D)
    spacing: Array  # (m,)


class BlindSpot(NamedTuple):
    """Replicates whose mean is not determined, and the directions in which it is not."""

    replicates: Array
    directions: Array  # (k, directions)


@dataclass(frozen=True, eq=False)
class Data:
    """The last axis of `design` and `error` has length 1 where the replicates share them."""

    points: Array  # (n, D), Cartesian
    spherical: bool
    values: Array  # (n, p, R), NaN where not observed
    design: Array  # (n, k, 1 or R)
    owner: Array  # (k,): the variable whose mean each coefficient belongs to
    error: Array  # (n, p, 1 or R): known variances
    separate: bool = False  # whether each replicate has its own mean coefficients
    powered: PoweredValues | None = None  # if some values have a Box–Cox transform
    linking: Linking | None = None  # unless the replicates are independent
    varying: Varying | None = None  # unless the model is stationary
    responses: Responses | None = None  # unless all the values are Gaussian
    bases: tuple[BasisColumns, ...] = ()
    extents: Extents | None = None  # unless the sites are points on a surface, of one source
    fields: Array | None = None  # (p,): as in `Sources`, if a field has several
    only_areas: bool = False  # whether all the values are of areas, no two of which overlap

    @property
    def field_count(self) -> int:
        return self.size if self.fields is None else int(self.fields.max()) + 1

    @property
    def of_fields(self) -> Array:
        """(n, p, R): the values that are observed, but for those of a field's further sources."""
        return self.observed & (np.arange(self.size) < self.field_count)[:, None]

    @property
    def has_depth(self) -> bool:
        return self.extents is not None and self.extents.has_depth

    @property
    def largest_group(self) -> int:
        """The most values that are correlated with one another."""
        by_replicate = self.observed.sum(axis=(0, 1))
        return int(by_replicate.max() if self.linking is None else by_replicate.sum())

    @property
    def dim(self) -> int:
        return 2 if self.spherical else self.points.shape[1]

    @property
    def size(self) -> int:
        """p, the number of variables."""
        return self.values.shape[1]

    @property
    def replicate_count(self) -> int:
        return self.values.shape[2]

    @property
    def drivers(self) -> Array:
        return np.empty((len(self.points), 0, 1)) if self.varying is None else self.varying.drivers

    @property
    def timeline(self) -> Timeline:
        """When each replicate is."""
        if self.linking is None:
            return Timeline.apart(self.replicate_count)
        return self.linking.timeline

    @property
    def functional(self) -> Functional:
        """The sites as rows, with a slot for each replicate."""
        replicates = np.arange(self.replicate_count)[None]
        rows = Functional(self.points, self.design, self.drivers, replicates, self.timeline)
        return replace(rows, extents=self.extents, of_sources=True)

    @cached_property
    def is_random(self) -> Array:
        """(k,): which coefficients belong to a basis effect."""
        is_random = np.zeros(len(self.owner), bool)
        for basis in self.bases:
            is_random[basis.columns] = True
        return is_random

    @property
    def fixed_counts(self) -> Array:
        """(p,): how many coefficients of each variable's mean are not random."""
        return np.bincount(self.owner[~self.is_random], minlength=self.size)

    def fixed_design(self, j: int, rows: Array, replicates: Array) -> Array:
        """The design of variable j's fixed coefficients at some values: (values, fixed count)."""
        return in_slots(self.design, rows, replicates)[:, (self.owner == j) & ~self.is_random]

    @property
    def stacks_means(self) -> bool:
        """Whether the replicates are in one column, whose design has the means of them all."""
        return self.separate and self.linking is not None

    @property
    def true_points(self) -> Array:
        return self.points if self.varying is None else self.varying.points

    @property
    def has_varying_range(self) -> bool:
        if self.varying is None:
            return False
        return "range" in (*self.varying.smooth, *(term.quantity for term in self.varying.terms))

    @property
    def is_tiled(self) -> bool:
        """Whether it is kriged in tiles."""
        return self.linking is not None and self.linking.tiles.kriging is not None

    @cached_property
    def observed(self) -> Array:
        """Which values are observed: (n, p, R)."""
        return ~np.isnan(self.values)

    @cached_property
    def is_pseudo(self) -> Array:
        """(n, p, R): which values are pseudo-observations."""
        if self.responses is None:
            return np.zeros(self.values.shape, bool)
        return self.observed & self.responses.has_pseudo

    @property
    def known_error(self) -> Array:
        """The `error`, without the variances of any pseudo-observations."""
        return self.error if self.responses is None else self.responses.known

    @cached_property
    def present(self) -> Array:
        """(n, p): observed in any replicate."""
        return np.asarray(self.observed.any(axis=2))

    @cached_property
    def extent(self) -> float:
        """The diagonal of the sites' bounding box."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @cached_property
    def tolerance(self) -> float:
        """The distance within which a point lies on a site."""
        # Rounding error grows with the coordinates. The last term keeps its square above zero.
        return 1e-9 * max(self.extent, 1e-3 * np.abs(self.points).max()) + 1e-150

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    @cached_property
    def least_distance(self) -> float:
        """The distance between the closest two places."""
        places = self.places[0]
        tree = self.tree if len(places) == len(self.points) else KDTree(places, balanced_tree=False)
        return float(tree.query(places, [2], workers=query_workers(len(places)))[0].min())

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """The distinct points, and which of them each site is."""
        return distinct(self.points)

    @cached_property
    def profile_spacing(self) -> float:
        """The median distance from a place to the nearest other, however many rows each has."""
        places = self.places[0]
        some = places[sample(len(places), _SPACING_SAMPLE)]
        return float(np.median(KDTree(places, balanced_tree=False).query(some, [2])[0]))

    @cached_property
    def revisited(self) -> Array:
        """(p,): whether a variable has values at one site in several replicates."""
        return np.asarray((self.observed.sum(axis=2) > 1).any(axis=0))

    def design_by_variable(self, design: Array, variables: slice = slice(None)) -> Array:
        """A design (m, k) as (m, p, k), with each column under its variable and 0 elsewhere."""
        owned = self.owner == np.arange(self.size)[variables, None]
        return design[:, None, :] * owned

    def design_columns(
        self, design: Array, replicates: Array | int, variables: slice = slice(None)
    ) -> Array:
        """The design (m, k) of rows in some replicates as a group has it: (m, variables, ·)."""
        columns = self.design_by_variable(design, variables)
        if not self.stacks_means:
            return columns
        rows, size, count = columns.shape
        stacked = np.zeros((rows, size, self.replicate_count, count))
        stacked[np.arange(rows), :, replicates] = columns
        return stacked.reshape(rows, size, self.replicate_count * count)

    @cached_property
    def groups(self) -> list[ReplicateGroup]:
        """The replicates, in groups that share one factorisation."""
        differing = [
            array for array in (self.design, self.error, self.drivers) if array.shape[2] > 1
        ]
        differing += [] if self.extents is None else self.extents.by_replicate
        alone = np.asarray(self.is_pseudo.any(axis=(0, 1)))  # their pseudo-observations will differ
        members: dict[bytes | int, list[int]] = {}
        for r in range(self.replicate_count):
            key = b"".join(array[..., r].tobytes() for array in [self.observed, *differing])
            members.setdefault(r if alone[r] else key, []).append(r)
        return [self._group(np.array(replicates)) for replicates in members.values()]

    def _group(self, replicates: Array) -> ReplicateGroup:
        first = replicates[0]
        rows = np.flatnonzero(self.observed[..., first].any(axis=1))
        observed = self.observed[rows, :, first]
        design = self.design_by_variable(in_slots(self.design, rows, first))
        columns = np.concatenate([self.values[:, :, replicates][rows], design], axis=2)
        columns[~observed] = 0
        error = np.where(observed, in_slots(self.error, rows, first), 0)
        return ReplicateGroup(replicates[None], rows, observed, columns, error)

    @cached_property
    def blind_spots(self) -> list[BlindSpot]:
        """Where no observation bears on a combination of the mean's coefficients.

        That is a category that a fold took away, or a variable that a replicate lacks.
        """
        grams = []
        for group in self.groups:
            design = group.design[group.observed]
            grams.append(design.T @ design + np.diag(self.is_random))  # a prior determines those
        if self.separate:
            replicate_sets = [group.replicates for group in self.groups]
        else:
            replicate_sets = [np.arange(self.replicate_count)]
            grams = [sum(grams, np.zeros((len(self.owner), len(self.owner))))]

        spots = []
        for replicates, gram in zip(replicate_sets, grams, strict=True):
            eigenvalues, eigenvectors = np.linalg.eigh(gram)
            null = eigenvalues <= NULL_EIGENVALUE * eigenvalues.max(initial=1)
            if null.any():
                spots.append(BlindSpot(replicates, eigenvectors[:, null]))
        return spots

    def subset(self, rows: Array) -> "Data":
        """The data at some of the sites."""
        varying, responses = self.varying, self.responses
        if varying is not None:
            varying = replace(varying, drivers=varying.drivers[rows], points=varying.points[rows])
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            design=self.design[rows],
            error=self.error[rows],
            powered=None if self.powered is None else self.powered[rows,],
            varying=varying,
            extents=None if self.extents is None else self.extents[rows],
            responses=None if responses is None else responses.each(lambda array: array[rows]),
        )

    def of_replicates(self, numbers: Array) -> "Data":
        """Some of the replicates, at all the sites."""
        index, linking = (slice(None), slice(None), numbers), self.linking
        if linking is not None:
            linking = replace(linking, timeline=linking.timeline[numbers])

        def part(array: Array) -> Array:
            return array if array.shape[2] == 1 else array[index]

        varying = self.varying
        if varying is not None:
            varying = replace(varying, drivers=part(varying.drivers))
        return replace(
            self,
            values=self.values[index],
            design=part(self.design),
            error=part(self.error),
            powered=None if self.powered is None else self.powered[index],
            linking=linking,
            extents=None if self.extents is None else self.extents.of_replicates(numbers),
            varying=varying,
            responses=None if self.responses is None else self.responses.each(part),
        )

    def in_tiles(self, tiles: Tiles) -> "Data":
        """The data, to be filtered in these tiles if they are linked."""
        if self.linking is None or self.linking.tiles == tiles:
            return self
        return replace(self, linking=replace(self.linking, tiles=tiles))

    def with_power(self, power: Array | None) -> "Data":
        """The data under other Box–Cox powers (p,)."""
        old = self.powered
        if old is None or power is None or np.array_equal(power, old.power, equal_nan=True):
            return self
        known, error, responses = self.known_error, self.error, self.responses
        if known[:, ~np.isnan(power)].any():
            known = known * np.exp(2 * np.nan_to_num(power - old.power)[:, None] * old.log_slope)
            error = error - self.known_error + known
        change = old.at(power) - old.at(old.power)
        if responses is not None:
            responses = replace(responses, plain=responses.plain + change, known=known)
        powered = replace(old, power=power)
        values = self.values + change
        return replace(self, values=values, error=error, powered=powered, responses=responses)

    @cached_property
    def log_jacobian_slope(self) -> Array:
        """(p,): the derivative of the Box–Cox transforms' log Jacobian in their powers."""
        if self.powered is None:
            return np.zeros(self.size)
        return np.sum(self.powered.log_slope, axis=(0, 2), where=self.observed & self.powered.exact)

    @property
    def log_jacobian(self) -> float:
        """The log Jacobian of Box–Cox. It is zero for all of a Dataset's values, but not a part."""
        if self.powered is None:
            return 0.0
        return float(np.nan_to_num(self.powered.power - 1) @ self.log_jacobian_slope)

    def hiding(self, held: Array) -> "Data":
        """The data at the same sites, less the values that `held` marks."""
        return replace(self, values=np.where(held, np.nan, self.values))

    def without(self, held: Array) -> "Data":
        """The data less the values that `held` marks, and less the sites that this empties."""
        rest = self.hiding(held)
        return rest.subset(np.flatnonzero(rest.present.any(axis=1)))

    @property
    def plain_values(self) -> Array:
        """The values, with a rough one for each pseudo-observation, since those can lie far out."""
        if self.responses is None:
            return self.values
        return np.where(self.observed, self.responses.plain, np.nan)

    def with_pseudo_observations(self, values: Array, error: Array, shift: Array) -> "Data":
        """The data with new pseudo-observations. Each array is shaped like the values."""
        assert self.responses is not None
        responses = replace(self.responses, shift=shift)
        return replace(self, values=values, error=error, responses=responses)

    def relinearised(self, design: Array, change: Array, extents: Extents) -> "Data":
        """The same values as other rows of the model, whose offset is greater by `change`."""
        responses = self.responses
        if responses is not None:
            plain, offset = responses.plain - change, responses.offset + change
            responses = replace(responses, plain=plain, offset=offset)
        values = self.values - change
        return replace(self, values=values, design=design, extents=extents, responses=responses)

    def propagated(self, propagated: bool = True) -> "Data":
        """The data, for expectation propagation in the place of Laplace's method."""
        assert self.responses is not None
        return replace(self, responses=replace(self.responses, propagated=propagated))

    @cached_property
    def residuals(self) -> Array:
        """The plain values less their least-squares mean: (n, p, R)."""
        residuals = self.plain_values.copy()
        for j in range(self.size):
            rows, replicates = np.nonzero(self.observed[:, j])
            design = self.fixed_design(j, rows, replicates)
            if design.size == 0:
                continue
            if self.separate:
                regressions = indices_by_label(replicates)
            else:
                regressions = [np.argsort(replicates, kind="stable")]
            for members in regressions:
                index = rows[members], j, replicates[members]
                coefficients = np.linalg.lstsq(design[members], residuals[index])[0]
                residuals[index] -= design[members] @ coefficients
        return residuals

    @cached_property
    def residual_sds(self) -> Array:
        """(p,): the root mean square of the `residuals`."""
        return np.sqrt(np.nanmean(self.residuals**2, axis=(0, 2)))

    @cached_property
    def spacing(self) -> list[SiteSpacing]:
        """The spacing of each variable's sites. Variables with the same sites share one object."""
        by_mask: dict[bytes, SiteSpacing] = {}
        for mask in self.present.T:
            if mask.tobytes() not in by_mask:
                by_mask[mask.tobytes()] = sampled_spacing(
                    self.points[mask],
                    self.dim,
                    most=_SPACING_SAMPLE,
                    tolerance=_SAME_SITE * self.extent,
                    refine_repeats=True,
                )
        return [by_mask[mask.tobytes()] for mask in self.present.T]


def sampled_spacing(
    points: Array, dim: int, *, most: int, tolerance: float, refine_repeats: bool
) -> SiteSpacing:
    """The local spacing of some points, estimated from at `most` so many of them.

    Points that agree to within `tolerance` are one site. With `refine_repeats`, such a site gets
    the fine spacing of a close pair. Without it, the repeats count as points that the sample
    missed, and make the spacing finer everywhere.
    """
    sampled = points[sample(len(points), most)]
    rounded = np.rint((sampled - sampled[:1]) / tolerance) if tolerance > 0 else sampled
    _, first, counts = np.unique(distinct(rounded)[1], return_index=True, return_counts=True)
    sites = sampled[first]
    if refine_repeats:
        spacing = site_spacing(sites, dim, counts > 1)
        represented = len(sampled)
    else:
        spacing = site_spacing(sites, dim)
        represented = len(sites)
    # All the points lie closer together than those of the sample.
    fraction = represented / max(len(points), 1)
    return SiteSpacing(sites, spacing * fraction ** (1 / dim))
