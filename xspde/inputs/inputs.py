"""A Dataset's variables as the arrays that inference takes, and the way back."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from xspde.common import Array, warn
from xspde.engines.data import Data
from xspde.inputs import locations
from xspde.inputs.locations import Locations
from xspde.inputs.options import DataOptions
from xspde.inputs.screening import screen
from xspde.inputs.transforms import TRANSFORMS
from xspde.inputs.trend import Trend, whiten

MAX_VALUES = 200_000_000


@dataclass(frozen=True, eq=False)
class Support:
    """Locations that some variables share. Those numbered `used` are the data's `rows`."""

    where: Locations
    variables: list[int]
    used: Array
    rows: slice


class Inputs:
    """`data` holds the transformed values less a provisional mean, which keeps them small.

    The coefficients that users see are `origin + basis @ β`, for the β of `data.design`.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        options: DataOptions,
        *,
        dim: int | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self.names = options.variables
        self.transforms = [TRANSFORMS[options.transform[name]] for name in self.names]
        places = variable_locations(ds, self.names, options.coords, options.geometry, dim)
        self.replicates = _replicates(ds, self.names, places)
        self.where = places[0]
        coords = {name: place.names for name, place in zip(self.names, places, strict=True)}
        self.options = options.located(coords, self.where.spherical)
        self.dataset = ds = _keep(ds, self.options, places)

        values = [self._values(j, place) for j, place in enumerate(places)]
        self.supports = self._supports(places, values)
        self.trends = [
            Trend.of(ds, name, options.mean[name], place, self.replicates, ~np.isnan(own))
            for name, place, own in zip(self.names, places, values, strict=True)
        ]
        self.labels = [label for trend in self.trends for label in trend.labels]
        self.values = self._gather(values, np.nan)
        self.data = self._arrays(places, fixed or {})

    def _values(self, j: int, where: Locations) -> Array:
        name, array = self.names[j], self.dataset[self.names[j]]
        flat = where.flatten(array, self.replicates)
        values = flat[where.valid[:, None] & ~np.isnan(flat)]
        self.transforms[j].check(name, values)
        screen(name, values, self.transforms[j].forward(values))
        return np.where(where.valid[:, None], flat, np.nan)

    def _supports(self, places: list[Locations], values: list[Array]) -> list[Support]:
        supports, start, dropped = [], 0, 0
        for where in dict.fromkeys(places):
            members = [j for j, place in enumerate(places) if place is where]
            seen = np.any([~np.isnan(values[j]).all(axis=1) for j in members], axis=0)
            used = np.flatnonzero(seen)
            supports.append(Support(where, members, used, slice(start, start + len(used))))
            start += len(used)
            given = [where.flatten(self.dataset[self.names[j]], self.replicates) for j in members]
            if not np.isnan([own[~where.valid] for own in given]).all():
                dropped += int((~where.valid).sum())
        if not start:
            raise ValueError(
                f"{list(self.names)} have no values at locations with coordinates: all is NaN or "
                "empty. Check the names and the selection."
            )
        if dropped:
            warn(
                f"{dropped} row(s) have no coordinates in {list(self.where.names)}, and are "
                "dropped."
            )
        return supports

    def _gather(self, parts: list[Array], fill: float) -> Array:
        """Each variable's (locations, replicates) as one (rows, p, replicates)."""
        width = max(part.shape[1] for part in parts)
        result = np.full((self.supports[-1].rows.stop, len(parts), width), fill)
        for support in self.supports:
            for j in support.variables:
                result[support.rows, j] = parts[j][support.used]
        return result

    def _arrays(self, places: list[Locations], fixed: Mapping[str, float]) -> Data:
        observed = ~np.isnan(self.values)
        self.owner = np.repeat(np.arange(len(self.names)), [len(t.labels) for t in self.trends])
        pairs = zip(self.trends, places, strict=True)
        own = [t.design(self.dataset, place, self.replicates, strict=False) for t, place in pairs]
        design = np.zeros((len(self.values), len(self.owner), max(part.shape[2] for part in own)))
        for support in self.supports:
            for j in support.variables:
                design[support.rows, self.owner == j] = np.nan_to_num(own[j][support.used])

        values = np.stack([t.forward(self.values[:, j]) for j, t in enumerate(self.transforms)], 1)
        self.origin = np.array([fixed.get(label, 0.0) for label in self.labels], float)
        self.free = np.array([label not in fixed for label in self.labels], bool)
        bases = []
        for j, name in enumerate(self.names):
            rows, replicates = np.nonzero(observed[:, j])
            mine = self.owner == j
            x = design[:, mine][rows, :, replicates % design.shape[2]]
            y, free = values[rows, j, replicates] - x @ self.origin[mine], self.free[mine]
            labels = [label for label in self.trends[j].labels if label not in fixed]
            basis = np.eye(len(free))[:, free] @ whiten(name, labels, x[:, free])
            self.origin[mine] += basis @ ((x @ basis).T @ y) / max(len(y), 1)
            bases.append(basis)
        self.basis = linalg.block_diag(*bases).reshape(len(self.free), self.free.sum())

        errors = [self._error(j, place) for j, place in enumerate(places)]
        points = [s.where.points[(np.cumsum(s.where.valid) - 1)[s.used]] for s in self.supports]
        self.offset, design = self.split(design)
        return Data(
            points=np.concatenate(points),
            spherical=self.where.spherical,
            values=values - self.offset,
            design=design,
            owner=self.owner[self.free],
            error=self._gather(errors, 0.0),
            separate=self.options.replicate_mean == "separate",
        )

    def split(self, design: Array) -> tuple[Array, Array]:
        """A design in users' terms as the provisional mean (n, p, ·) and the data's design."""
        by_variable = self.origin * (self.owner == np.arange(len(self.names))[:, None])
        flat = np.moveaxis(design, 1, 2)
        return np.moveaxis(flat @ by_variable.T, 2, 1), np.moveaxis(flat @ self.basis, 2, 1)

    def _error(self, j: int, where: Locations) -> Array:
        """Known variances on the Gaussian scale."""
        name, column = self.names[j], self.options.error.get(self.names[j])
        if column is None:
            return np.zeros((len(where.raw), 1))
        if not set(self.dataset[column].dims) <= set(self.dataset[name].dims):
            raise ValueError(
                f"The error {column!r} has dimensions that {name!r} lacks. Align them."
            )
        values = where.flatten(self.dataset[name], self.replicates)
        observed = ~np.isnan(values) & where.valid[:, None]
        sd = where.flatten(self.dataset[column], self.replicates)
        if wrong := (observed & ~(sd >= 0)).sum():
            raise ValueError(
                f"The error {column!r} is missing or negative at {wrong} observation(s) of "
                f"{name!r}. Give each a standard deviation of 0 or more, or set {name!r} to NaN."
            )
        if self.options.transform[name]:
            sd = sd * self.transforms[j].slope(np.where(observed, values, 1))
        return np.nan_to_num(sd) ** 2

    @cached_property
    def log_jacobian(self) -> float:
        columns = zip(self.transforms, np.moveaxis(self.values, 1, 0), strict=True)
        return float(sum(np.log(t.slope(v[~np.isnan(v)])).sum() for t, v in columns))

    def attrs(self, name: str, label: str | None = None) -> dict[str, Any]:
        """A variable's units, and its long name with `label` added."""
        source = self.dataset[name].attrs
        if label is None:
            return dict(source)
        units = {"units": source["units"]} if "units" in source else {}
        return units | {"long_name": f"{source.get('long_name', name)}, {label}"}


def variable_locations(
    ds: xr.Dataset, names: tuple[str, ...], coords: Any, geometry: str | None, dim: int | None
) -> list[Locations]:
    """Each variable's locations, as one object for those that share them."""
    found: dict[Any, Locations] = {}
    places = []
    for name in names:
        key = ds[name].dims, str(coords.get(name) if isinstance(coords, Mapping) else None)
        where = found.get(key) or locations.find(ds, coords, geometry, variable=name, dim=dim)
        found[key] = found.setdefault(where.names, where)
        places.append(found[key])
    first = places[0]
    for name, where in zip(names, places, strict=True):
        units = {where.unit, first.unit} - {None}
        if (where.spherical, where.dim) != (first.spherical, first.dim) or len(units) > 1:
            raise ValueError(
                f"{names[0]!r} lies on {list(first.names)} and {name!r} on {list(where.names)}, "
                "which differ in kind or units. Convert one to the other's."
            )
    return places


def _replicates(
    ds: xr.Dataset, names: tuple[str, ...], places: list[Locations]
) -> dict[Hashable, int]:
    extra = [
        {dim: size for dim, size in ds[name].sizes.items() if dim not in where.dims}
        for name, where in zip(names, places, strict=True)
    ]
    for name, own in zip(names, extra, strict=True):
        if own != extra[0]:
            raise ValueError(
                f"Besides their locations, {names[0]!r} has the dimensions {list(extra[0])} and "
                f"{name!r} has {list(own)}. Replicates must be shared: list the variables that "
                "have them, and use the others as covariates in `mean`."
            )
    if (count := sum(ds[name].size for name in names)) > MAX_VALUES:
        raise ValueError(
            f"{list(names)} hold {count:,} values, over the limit of {MAX_VALUES:,}. Select fewer "
            "replicates or a smaller region, or coarsen the grid."
        )
    return extra[0]


def _keep(ds: xr.Dataset, options: DataOptions, places: list[Locations]) -> xr.Dataset:
    """A private copy of what the fit uses, so that later changes to `ds` do not reach it."""
    numbers = dict.fromkeys(options.variables, "The variable")
    numbers |= dict.fromkeys(options.error.values(), "The error")
    dims = {dim for name in options.variables for dim in ds[name].dims}
    wanted = [name for name in ds.coords if set(ds.variables[name].dims) <= dims]
    wanted += [name for where in places for name in where.names]
    coords = locations.plain_coordinates(ds, [name for name in wanted if name not in numbers])
    covariates = [name for name in options.covariates if name in ds.variables]
    arrays: dict[Hashable, xr.Variable] = {}
    for name in [*numbers, *covariates]:
        array = ds[name]
        if (
            name not in numbers
            and not locations.is_numeric(array)
            and array.dtype.kind not in "mMc"
        ):
            # As text, because categories that are numbers would otherwise become a slope.
            (coords if name in coords else arrays)[name] = xr.Variable(
                array.dims, locations.labels(array)
            )
        elif name not in coords:
            values = locations.numeric(array, numbers.get(name, "The covariate"))
            kept = ("units", "long_name", "standard_name")
            attrs = {key: str(array.attrs[key]) for key in kept if key in array.attrs}
            arrays[name] = xr.Variable(array.dims, _masked(values, array.attrs), attrs)
    return xr.Dataset(arrays, coords)


def _masked(values: Array, attrs: Mapping[Any, Any]) -> Array:
    """Honour marks for missing data that were left undecoded."""
    marks = [np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs]
    return np.where(np.isin(values, np.concatenate(marks)), np.nan, values) if marks else values
