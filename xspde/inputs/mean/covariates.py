"""One covariate of a mean: a slope if it holds numbers, and contrasts if it holds categories."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, warn
from xspde.common.messages import Code, Phrase, SPDEKeyError, SPDETypeError, SPDEValueError
from xspde.common.screening import screen, screen_target
from xspde.inputs.decoding import labels, numbers
from xspde.inputs.decoding.numbers import Attrs
from xspde.inputs.mean.term import Term
from xspde.inputs.measurements import Measurements
from xspde.inputs.space.locations import Locations, Sizes

_MAX_CATEGORIES = 200
# More categories than this, of which more than this share are numbers, are numbers read as text.
_MAX_NUMERIC_CATEGORIES = 20
_MOSTLY_NUMBERS = 0.8


@dataclass(frozen=True, eq=False)
class Covariate(Term):
    """A covariate in the mean of `variable`, or in whatever else its `role` names."""

    name: str
    variable: str
    attrs: Attrs  # as the data have them
    categories: list[str] | None  # None for numbers. The first is the reference, and has no term.
    span: tuple[float, float] | None = None  # of its numbers in the data
    date_format: str | None = None  # if its categories are dates
    role: str = "mean"

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        name: str,
        variable: Measurements,
        replicates: Sizes,
        role: str = "mean",
    ) -> "Covariate":
        """The covariate `name`, as it is at a variable's observations."""
        array = _find(ds, name, role, variable.name, variable.where, replicates, "the Dataset")
        if labels.is_categorical(array):
            covariate, _ = cls.of_labels(ds, name, variable, replicates, role)
            _check_categories(name, covariate.categories or [])
            return covariate
        decoded = numbers.decode(array, "The covariate").values
        values = _at_observations(name, array, decoded, variable, replicates)
        screen(name, values, values, outliers=False)
        span = (values.min(), values.max()) if values.size else None
        return cls(name, variable.name, array.attrs, None, span, role=role)

    @classmethod
    def of_labels(
        cls,
        ds: xr.Dataset,
        name: str,
        variable: Measurements,
        replicates: Sizes,
        role: str = "mean",
    ) -> tuple["Covariate", Array]:
        """A covariate of categories, and the label of each of a variable's observations."""
        array = _find(ds, name, role, variable.name, variable.where, replicates, "the Dataset")
        values = _at_observations(name, array, _text(array), variable, replicates)
        categories, spelling = sorted(set(values)), labels.date_format(array)
        return cls(name, variable.name, array.attrs, categories, None, spelling, role), values

    @property
    def column_names(self) -> list[str]:
        if self.categories is None:
            return [self.name]
        return [f"{self.name}={category}" for category in self.categories[1:]]

    def columns(
        self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool
    ) -> list[Array]:
        """A category that the data do not have is an error if `strict`, and otherwise NaN."""
        if self.categories is None:
            array = self._find(ds, where, replicates)
            return [_flatten(array, self._numbers(array, strict), where, replicates)]
        codes = self.codes(ds, where, replicates, strict=strict)
        return [np.where(codes < 0, np.nan, codes == k) for k in range(1, len(self.categories))]

    def codes(self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool) -> Array:
        """(1 or locations, 1 or R): the number of each label among the categories, or −1."""
        array = self._find(ds, where, replicates)
        return _flatten(array, self._codes(array, self.categories or [], strict), where, replicates)

    def _find(self, ds: xr.Dataset, where: Locations, replicates: Sizes) -> xr.DataArray:
        return _find(ds, self.name, self.role, self.variable, where, replicates, "the target")

    def _numbers(self, array: xr.DataArray, strict: bool) -> Array:
        if not numbers.is_numeric(array):
            raise SPDETypeError(
                f"The covariate {self.name!r} was fitted as numbers.",
                "Give it as those.",
                names=[self.name],
            )
        values = numbers.decode(array, "The covariate").values
        if strict and self.span is not None:
            screen_target(self.name, values[~np.isnan(values)], *self.span)
        what = f"The target's covariate {self.name!r}"
        return numbers.in_units(values, array, self.attrs.get("units"), what, "the data's")

    def _codes(self, array: xr.DataArray, categories: list[str], strict: bool) -> Array:
        """The number of each value's category, or -1."""
        both_explained = "flag_meanings" in array.attrs and "flag_meanings" in self.attrs
        if numbers.is_numeric(array) and labels.has_flags(self.attrs) and not both_explained:
            # Bare codes mean what they do in the data.
            flags = {key: self.attrs.get(key, "") for key in ("flag_values", "flag_meanings")}
            array = array.assign_attrs(flags)
        if not labels.is_categorical(array):
            raise SPDETypeError(
                f"The covariate {self.name!r} was fitted as the categories {categories}.",
                "Give it as those.",
                names=[self.name],
            )
        spelling = labels.date_format(array) if self.date_format is None else self.date_format
        if self.date_format is not None:
            array = array.assign_attrs(date_format=self.date_format)
        which, given = pd.factorize(_text(array).ravel())
        found = labels.positions(categories, given.tolist(), spelling)
        if strict and (found < 0).any():
            raise SPDEValueError(
                f"The covariate {self.name!r} has the category {given[found < 0][0]!r} at the "
                f"target, but {self.variable!r} was observed only in {categories}.",
                "Recode it, or set it to None.",
                names=[self.name, self.variable],
            )
        return np.append(found, -1)[which].reshape(array.shape)  # a missing value has the code -1


def _find(
    ds: xr.Dataset,
    name: str,
    role: str,
    variable: str,
    where: Locations,
    replicates: Sizes,
    source: str,
) -> xr.DataArray:
    """The covariate, on dimensions that fit. `source` is what messages call `ds`."""
    if name not in ds.variables:
        raise SPDEKeyError(
            f"The {role} of {variable!r} needs the covariate {name!r}, which is missing from "
            f"{source} (it has {list(ds.variables)}).",
            "Add it at those locations.",
            names=[variable, name],
        )
    array = ds[name]
    extra = [dim for dim in array.dims if dim not in where.dims and dim not in replicates]
    # A raster's single band is no dimension of its values.
    array = array.isel({dim: 0 for dim in extra if array.sizes[dim] == 1})
    for dim, size in array.sizes.items():
        if dim not in where.dims and replicates.get(dim) != size:
            raise SPDEValueError(
                f"The covariate {name!r} has the dimensions {dict(array.sizes)}, which do not "
                f"match those of {variable!r}.",
                f"Interpolate it to the locations of {variable!r}.",
                names=[name, variable],
            )
    return array


def _text(array: xr.DataArray) -> Array:
    """The labels as objects, with None where missing."""
    text = labels.labels(array)
    return np.where(np.char.strip(text) == "", np.array(None), text.astype(object))


def _flatten(array: xr.DataArray, values: Array, where: Locations, replicates: Sizes) -> Array:
    """Values that are shaped like the array, as (1 or locations, 1 or R)."""
    return where.spread(xr.DataArray(xr.Variable(array.dims, values)), replicates)


def _at_observations(
    name: str, array: xr.DataArray, decoded: Array, variable: Measurements, replicates: Sizes
) -> Array:
    values = _flatten(array, decoded, variable.where, replicates)
    values = np.broadcast_to(values, variable.values.shape)[variable.observed]
    missing = pd.isna(values).sum()
    if missing:
        raise SPDEValueError(
            f"The covariate {name!r} is missing at {missing} observation(s) of {variable.name!r}.",
            Phrase(
                "Fill it in, or drop those",
                Code(f" with ds[{variable.name!r}].where(ds[{name!r}].notnull())"),
                ".",
            ),
            names=[name, variable.name],
        )
    return values


def _check_categories(name: str, categories: list[str]) -> None:
    text = pd.Series(categories)
    share_of_numbers = pd.to_numeric(text, errors="coerce").notna().mean()
    looks_numeric = len(categories) > _MAX_NUMERIC_CATEGORIES and share_of_numbers > _MOSTLY_NUMBERS
    if len(categories) > _MAX_CATEGORIES or looks_numeric:
        raise SPDEValueError(
            f"The covariate {name!r} holds text or dates, and would make {len(categories)} "
            "categories.",
            "For a slope, convert it to numbers.",
            Phrase(
                "Otherwise merge some",
                Code(f", or give terms.group({name!r}) for a random effect"),
                ".",
            ),
            names=[name],
        )
    warn_of_spellings(name, categories)


def warn_of_spellings(name: str, categories: list[str]) -> None:
    """Warn of categories that differ only in their case, or in stray spaces and stops."""
    text = pd.Series(categories)
    spellings = text.str.normalize("NFKC").str.casefold().str.strip(" .")
    alike = [categories[i] for i in np.flatnonzero(spellings.duplicated(keep=False))]
    if alike:
        warn(
            f"The covariate {name!r} has the separate categories {alike}.",
            "If they are one, respell them.",
            names=[name],
        )
