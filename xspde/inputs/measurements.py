"""Each variable's values, and how their locations become the data's sites.

A variable comes as (locations, R) for R replicates, or with fewer columns where its locations carry
their replicates' labels. The data's n sites are the places at which something was measured, one
set of locations after another, and within each in the order that `ordering.py` gives.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.indexing import distinct
from xspde.common.messages import SPDEValueError
from xspde.inputs import ordering
from xspde.inputs.distributions.transforms import Transform
from xspde.inputs.replicates import Replicates
from xspde.inputs.space.locations import Locations
from xspde.inputs.variables import check_values


@dataclass(frozen=True, eq=False)
class Measurements:
    """One variable's values, on the data's scale."""

    name: str
    where: Locations
    transform: Transform
    values: Array  # (locations, R): NaN where missing, or where the location has no coordinates
    modelled: Array  # the values, with an ordinary one for each that is set aside
    plain: Array  # the modelled values transformed, and under a link rough ones
    size: Array  # (locations, 1 or R): the exposure or trials, and otherwise 1
    side: Array  # (locations, 1 or R): 1 for an upper limit, −1 for a lower one, and otherwise 0
    error: Array  # (locations, 1 or R): the known variance on the model's scale
    floor: float | None  # as in `BackTransform`

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.values)


@dataclass(frozen=True, eq=False)
class Support:
    """Locations that some variables share, and the `rows` of the data that they become."""

    where: Locations
    variables: list[int]
    rows: slice
    used: Array  # the numbers of the locations that have a value, in the order of the sites
    site: Array  # for each of those, its row among `rows`
    label: Array  # for each of those, the number of its label
    replicates: Replicates

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def site_locations(self) -> Array:
        """For each of the rows, the number of a location that lies there."""
        locations = np.empty(self.size, int)
        locations[self.site] = self.used
        return locations

    @property
    def points(self) -> Array:
        """The Cartesian positions of the rows."""
        return self.where.points_at(self.site_locations)

    def gather(self, values: Array, fill: float | None) -> Array:
        """Values (locations, 1 or columns) as (rows, R), with `fill` where a site lacks a label."""
        replicates = self.replicates
        shape = self.size, replicates.label_count, replicates.per_label
        gathered = np.full(shape, fill, object if fill is None else float)
        gathered[self.site, self.label] = values[self.used]
        return replicates.by_number(gathered.reshape(self.size, replicates.count))

    def scatter(self, at_sites: Array) -> Array:
        """Values (rows, R) as (locations, columns), with NaN at the locations that are not used."""
        replicates = self.replicates
        shape = self.size, replicates.label_count, replicates.per_label
        values = np.full((len(self.where.raw), replicates.per_label), np.nan)
        values[self.used] = replicates.by_position(at_sites).reshape(shape)[self.site, self.label]
        return values


def find_supports(
    variables: list[Measurements],
    replicates: Replicates,
    descriptions: list[xr.DataArray] | None,
    identities: Mapping[Locations, Array],
) -> list[Support]:
    """Group the variables by their locations, and give each group its rows among the sites.

    The `descriptions` are those of `ordering.location_order`. None keeps the order of the rows.
    `identities` (locations, ·) tell apart the sites of one place, as their depths do.
    """
    groups: dict[Locations, list[int]] = {}
    for j, variable in enumerate(variables):
        groups.setdefault(variable.where, []).append(j)

    supports = []
    sites = 0
    for where, members in groups.items():
        measured = np.any([variables[j].observed.any(axis=1) for j in members], axis=0)
        used = np.flatnonzero(measured)
        if descriptions is not None:
            values = [variables[j].values for j in members]
            used = used[ordering.location_order(where, used, replicates, values, descriptions)]
        label = replicates.label_at(where)[used]
        site = np.arange(len(used))
        if replicates.column is not None and len(used):
            more = [identities[where][used]] if where in identities else []
            site = _shared_sites(np.hstack([where.points_at(used), *more]), label)
        rows = slice(sites, sites + int(site.max(initial=-1)) + 1)
        supports.append(Support(where, members, rows, used, site, label, replicates))
        sites = rows.stop

    if sites == 0:
        names = [variable.name for variable in variables]
        raise SPDEValueError(
            f"{names} have no values at locations with coordinates: all is NaN or empty.",
            "Check the names and the selection.",
            names=names,
        )
    if replicates.column is not None:
        check_values(
            sites * len(variables) * replicates.count,
            f"{sites:,} sites in {replicates.count:,} replicates",
            "Select fewer, or round their labels, as to the day or the month.",
        )
    return supports


def _shared_sites(points: Array, label: Array) -> Array:
    """A site for each row of a long table, numbered in the order in which they first appear.

    Rows at one place share a site, unless they have the same label: those are repeated
    measurements, and the second of each label goes to a second site there.
    """
    rows = pd.DataFrame({"place": distinct(points)[1], "label": label})
    rows["repeat"] = rows.groupby(["place", "label"]).cumcount()
    return rows.groupby(["place", "repeat"], sort=False).ngroup().to_numpy()


def values_at_sites(supports: list[Support], arrays: list[Array]) -> Array:
    """Each variable's values at its locations as one (n, p, R), NaN where it has none."""
    values = np.full((supports[-1].rows.stop, len(arrays), supports[0].replicates.count), np.nan)
    for support in supports:
        for j in support.variables:
            values[support.rows, j] = support.gather(arrays[j], np.nan)
    return values


def terms_at_sites(supports: list[Support], terms: Iterable[tuple[int, Array]]) -> Array:
    """Terms (1 or locations, 1 or columns) of variables j as one (n, terms, 1 or R), 0 elsewhere.

    The last axis has length 1 if each term is the same in all the replicates of a site.
    """
    support_of = {j: support for support in supports for j in support.variables}
    placed = [
        (support_of[j], np.broadcast_to(term, (len(support_of[j].where.raw), term.shape[1])))
        for j, term in terms
    ]
    replicates = supports[0].replicates
    varies = not all(_same_in_replicates(support, values) for support, values in placed)
    result = np.zeros((supports[-1].rows.stop, len(placed), replicates.count if varies else 1))
    for k, (support, values) in enumerate(placed):
        if varies and (replicates.label_count > 1 or values.shape[1] > 1):
            result[support.rows, k] = support.gather(values, 0.0)
        else:
            result[support.rows, k] = values[support.site_locations]
    return result


def _same_in_replicates(support: Support, values: Array) -> bool:
    if values.shape[1] > 1:
        return False
    by_site = values[support.site_locations][support.site]
    return np.array_equal(by_site, values[support.used], equal_nan=True)
