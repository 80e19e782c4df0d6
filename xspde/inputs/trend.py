"""One variable's mean: its terms, and their values at any locations."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, warn
from xspde.inputs import locations
from xspde.inputs.locations import Locations
from xspde.inputs.screening import screen
from xspde.mesh import sphere

_MAX_CATEGORIES = 200


@dataclass(frozen=True, eq=False)
class Trend:
    """An intercept, the coordinates if `linear`, and covariates with their categories, if any."""

    variable: str
    intercept: bool
    linear: tuple[str, ...]
    meridian: float | None  # longitudes are taken within half a turn of it
    covariates: dict[str, list[str] | None]

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        variable: str,
        mean: Any,
        where: Locations,
        replicates: Mapping[Hashable, int],
        observed: Array,
    ) -> "Trend":
        """`observed` is (locations, replicates)."""
        if mean in ("zero", "constant"):
            return cls(variable, mean == "constant", (), None, {})
        if mean == "linear":
            if not where.spherical:
                return cls(variable, True, where.names, None, {})
            west, east = sphere.longitude_span(where.raw[observed.any(axis=1), 0])
            if east - west > 180:
                # A trend in longitude would have a seam.
                return cls(variable, True, ("X", "Y", "Z"), None, {})
            return cls(variable, True, where.names, (west + east) / 2, {})
        covariates: dict[str, list[str] | None] = {}
        for name in mean:
            values = _column(ds, name, variable, where, replicates, "the Dataset")
            values = np.broadcast_to(values, observed.shape)[observed]
            if missing := pd.isna(values).sum():
                raise ValueError(
                    f"The covariate {name!r} is missing at {missing} observation(s) of "
                    f"{variable!r}. Fill it in, or drop those with "
                    f"ds[{variable!r}].where(ds[{name!r}].notnull())."
                )
            if values.dtype == object:
                covariates[name] = _categories(name, values)
            else:
                covariates[name] = None
                screen(name, values, values, outliers=False)
        return cls(variable, True, (), None, covariates)

    @property
    def labels(self) -> list[str]:
        """The coefficients' rows in the summary."""
        terms = list(self.linear)
        for name, levels in self.covariates.items():
            terms += [name] if levels is None else [f"{name}={level}" for level in levels[1:]]
        first = [f"mean[{self.variable}]"] * self.intercept
        return first + [f"mean[{self.variable},{term}]" for term in terms]

    def design(
        self,
        ds: xr.Dataset,
        where: Locations,
        replicates: Mapping[Hashable, int],
        *,
        strict: bool = True,
    ) -> Array:
        """(locations, terms, 1 or replicates), NaN where a covariate is.

        Unless `strict`, a category that the data do not have gives NaN too.
        """
        columns = [np.ones((len(where.raw), 1))] * self.intercept
        if self.linear:
            raw = where.raw.copy()
            if self.meridian is not None:
                raw[:, 0] = self.meridian + (raw[:, 0] - self.meridian + 180) % 360 - 180
            elif where.spherical:
                raw = sphere.to_cartesian(*raw.T)
            columns += list(raw.T[..., None])
        for name, levels in self.covariates.items():
            values = _column(ds, name, self.variable, where, replicates, "the target")
            if (levels is None) == (values.dtype == object):
                kind = "numbers" if levels is None else f"the categories {levels}"
                raise TypeError(f"The covariate {name!r} was fitted as {kind}. Give it as those.")
            if levels is None:
                columns.append(values)
                continue
            codes = pd.Index(levels).get_indexer(values.ravel()).reshape(values.shape)
            if strict and (new := values[(codes < 0) & ~pd.isna(values)]).size:
                raise ValueError(
                    f"The covariate {name!r} has the category {new[0]!r} at the target, but "
                    f"{self.variable!r} was observed only in {levels}. Recode it, or set it to "
                    "None."
                )
            columns += [np.where(codes < 0, np.nan, codes == k) for k in range(1, len(levels))]
        if not columns:
            return np.zeros((len(where.raw), 0, 1))
        return np.stack(np.broadcast_arrays(*columns), axis=1)


def _column(
    ds: xr.Dataset,
    name: str,
    variable: str,
    where: Locations,
    replicates: Mapping[Hashable, int],
    owner: str,
) -> Array:
    """Floats, or labels as objects with None where missing."""
    if name not in ds.variables:
        raise KeyError(
            f"The mean of {variable!r} needs the covariate {name!r}, which is missing from {owner} "
            f"(it has {list(ds.variables)}). Add it at those locations."
        )
    array = ds[name]
    for dim, size in array.sizes.items():
        if dim not in where.dims and replicates.get(dim) != size:
            raise ValueError(
                f"The covariate {name!r} has the dimensions {dict(array.sizes)}, which do not "
                f"match those of {variable!r}. Interpolate it to the locations of {variable!r}."
            )
    if locations.is_numeric(array) or array.dtype.kind in "mMc":
        values = locations.numeric(array, "The covariate")
    else:
        text = locations.labels(array)
        values = np.where(text == "", np.array(None), text.astype(object))
    return where.flatten(xr.DataArray(xr.Variable(array.dims, values)), replicates)


def _categories(name: str, values: Array) -> list[str]:
    levels = sorted(set(values))
    numbers = pd.to_numeric(pd.Series(levels), errors="coerce").notna()
    if len(levels) > _MAX_CATEGORIES or (len(levels) > 20 and numbers.mean() > 0.8):
        raise ValueError(
            f"The covariate {name!r} holds text, and would make {len(levels)} categories. If it "
            "is numeric, convert it to numbers. Otherwise merge some categories."
        )
    plain = pd.Series(levels).str.normalize("NFKC").str.casefold().str.strip(" .")
    if plain.duplicated().any():
        alike = [
            level for level, same in zip(levels, plain.duplicated(keep=False), strict=True) if same
        ]
        warn(
            f"The covariate {name!r} has the separate categories {alike}. If they are one, "
            "respell them."
        )
    return levels


def whiten(variable: str, labels: list[str], design: Array) -> Array:
    """The T for which `design @ T` has orthogonal columns of unit mean square."""
    count, terms = design.shape
    if terms and not count:
        raise ValueError(
            f"The variable {variable!r} is empty: all its values are NaN. Leave it out."
        )
    if count < terms:
        raise ValueError(
            f"{variable!r} has {count} observation(s), too few for a mean with {terms} "
            "coefficient(s). Use a simpler mean, such as 'zero'."
        )
    if not terms:
        return np.zeros((0, 0))
    triangle: Any = np.linalg.qr(design, mode="r")
    floor = 1e-11 * np.linalg.norm(design, axis=0) + 1e-6 * np.sqrt(count) * design.std(axis=0)
    for k in np.flatnonzero(np.abs(triangle.diagonal()) <= floor):
        share = np.linalg.lstsq(triangle[:k, :k], triangle[:k, k])[0]
        involved = np.abs(share) * np.linalg.norm(design[:, :k], axis=0) > 10 * floor[k]
        raise ValueError(
            f"The terms of the mean of {variable!r} are collinear: at its sites {labels[k]} "
            "follows from "
            f"{[labels[i] for i in np.flatnonzero(involved)] or 'nothing, being all zero'}. Drop "
            "one of them."
        )
    return np.linalg.inv(triangle) * np.sqrt(count)
