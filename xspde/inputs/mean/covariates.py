"""One covariate of a mean: a slope if it holds numbers, and contrasts if it holds categories."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, warn
from xspde.common.messages import Code, Phrase, SPDEKeyError, SPDETypeError, SPDEValueError
from xspde.common.screening import screen_target
from xspde.inputs.decoding import epochs, labels, numbers, times
from xspde.inputs.decoding.clock import Clock, clock_for
from xspde.inputs.decoding.numbers import Attrs
from xspde.inputs.mean.term import ModelFrame, Source, Term
from xspde.inputs.measurements import Measurements

_MAX_CATEGORIES = 200
# More categories than this, of which more than this share are numbers, are numbers read as text.
_MAX_NUMERIC_CATEGORIES = 20
_MOSTLY_NUMBERS = 0.8
_EPOCH_YEAR = 1970  # from which a clock counts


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
    clock: Clock | None = None  # if its numbers are dates, in years
    has_gaps: bool = False  # whether gaps and new categories are allowed

    @classmethod
    def of(cls, frame: ModelFrame, name: str, variable: Measurements, role: str = "mean") -> Self:
        """The covariate `name`, as it is at a variable's observations."""
        if not labels.is_categorical(_find(frame, name, role, variable.name)):
            return cls.of_numbers(frame, name, variable, role)
        covariate = cls.of_labels(frame, name, variable, role)
        _check_categories(name, covariate.categories or [], _MAX_CATEGORIES)
        return covariate

    @classmethod
    def with_gaps(cls, frame: ModelFrame, name: str, variable: Measurements) -> Self:
        """One of the option `covariates`. It takes dates for numbers."""
        array = _find(frame, name, "mean", variable.name)
        if _is_dates(array) or not labels.is_categorical(array):
            return cls.of_numbers(frame, name, variable, "mean", has_gaps=True)
        covariate = cls.of_labels(frame, name, variable, "mean", has_gaps=True)
        _check_categories(name, covariate.categories or [], np.inf)
        return covariate

    @classmethod
    def of_numbers(
        cls,
        frame: ModelFrame,
        name: str,
        variable: Measurements,
        role: str,
        *,
        has_gaps: bool = False,
    ) -> Self:
        """The covariate `name`, which must hold numbers or dates."""
        array = _find(frame, name, role, variable.name)
        if _is_dates(array):
            covariate = cls(name, variable.name, {"units": "year"}, None, clock=clock_for(array))
            decoded = covariate._years(array)
        else:
            covariate = cls(name, variable.name, array.attrs, None)
            decoded = numbers.decode(array, "The covariate").values
        values = _at_observations(name, frame.flatten(array, decoded), variable, has_gaps)
        span = (values.min(), values.max()) if values.size else None
        return replace(covariate, span=span, role=role, has_gaps=has_gaps)

    @classmethod
    def of_labels(
        cls,
        frame: ModelFrame,
        name: str,
        variable: Measurements,
        role: str,
        *,
        has_gaps: bool = False,
    ) -> Self:
        """The covariate `name` as the categories that a variable's observations have."""
        array = _find(frame, name, role, variable.name)
        values = _at_observations(name, frame.flatten(array, _text(array)), variable, has_gaps)
        categories, spelling = sorted(set(values)), labels.date_format(array)
        return cls(
            name, variable.name, array.attrs, categories, None, spelling, role, None, has_gaps
        )

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self,)

    @property
    def column_names(self) -> list[str]:
        if self.categories is None:
            return [self.name]
        return [f"{self.name}={category}" for category in self.categories[1:]]

    def read(self, frame: ModelFrame) -> list[Array]:
        """The numbers, or the codes. That of an unknown category is −1."""
        return [self._numbers(frame) if self.categories is None else self._codes(frame)]

    def expand(self, readings: Array) -> Array:
        if self.categories is None:
            return readings
        return np.where(readings >= 0, readings == np.arange(1, len(self.categories)), np.nan)

    def columns(self, frame: ModelFrame) -> list[Array]:
        """The numbers or contrasts, each shaped like a reading."""
        (reading,) = self.read(frame)
        return [own.reshape(reading.shape) for own in self.expand(reading.reshape(-1, 1)).T]

    def at_values(self, frame: ModelFrame, variable: Measurements) -> Array:
        """Its reading at each of a variable's values."""
        return np.broadcast_to(self.read(frame)[0], variable.values.shape)[variable.observed]

    def _years(self, array: xr.DataArray) -> Array:
        assert self.clock is not None and self.clock.year is not None
        return _EPOCH_YEAR + self.clock.read(array).reshape(array.shape) / self.clock.year

    def _numbers(self, frame: ModelFrame) -> Array:
        array = _find(frame, self.name, self.role, self.variable)
        if self.clock is not None:
            return frame.flatten(array, self._years(array))
        if not (numbers.is_numeric(array) or numbers.is_duration(array)):
            raise SPDETypeError(
                f"The covariate {self.name!r} was fitted as numbers.",
                "Give it as those.",
                names=[self.name],
            )
        values = numbers.decode(array, "The covariate").values
        if epochs.has_epoch(array.attrs) and epochs.has_epoch(self.attrs):  # a trend in time
            given, none = pd.Index(values.ravel()), pd.Index([], float)
            counted = epochs.in_terms_of(self.name, given, array.attrs, none, self.attrs)
            values = counted.to_numpy(float).reshape(values.shape)
            array = array.assign_attrs(units=self.attrs["units"])
        factor, offset = numbers.map_to_data(array, self.attrs, "The target's covariate")
        if frame.is_target and self.span is not None:
            # In the target's own unit, in which a sentinel is still recognisable.
            low, high = ((end - offset) / factor for end in self.span)
            screen_target(self.name, values[~np.isnan(values)], low, high)
        return frame.flatten(array, factor * values + offset)

    def _takes_as_codes(self, array: xr.DataArray) -> bool:
        """Whether numbers may stand for its categories: if those are numbers, or none is given."""
        if not self.has_gaps or labels.is_categorical(array):
            return False
        are_numbers = pd.to_numeric(pd.Series(self.categories), errors="coerce").notna().all()
        return bool(are_numbers or array.isnull().all())

    def _codes(self, frame: ModelFrame) -> Array:
        array, categories = _find(frame, self.name, self.role, self.variable), self.categories or []
        both_explained = "flag_meanings" in array.attrs and "flag_meanings" in self.attrs
        may_be_coded = "flag_values" in self.attrs or self._takes_as_codes(array)
        if numbers.is_numeric(array) and may_be_coded and not both_explained:
            # Bare codes mean what they do in the data.
            flags = {key: self.attrs.get(key, "") for key in ("flag_values", "flag_meanings")}
            array = array.assign_attrs(flags)
        if not labels.is_categorical(array):
            raise SPDETypeError(
                f"The covariate {self.name!r} was fitted as the categories {categories}.",
                "Give it as those.",
                names=[self.name],
            )
        if self.date_format is not None:
            array = array.assign_attrs(date_format=self.date_format)
        spelling = self.date_format or labels.date_format(array)
        which, given = pd.factorize(_text(array).ravel())
        found = labels.positions(categories, given.tolist(), spelling)
        if frame.is_target and not self.has_gaps and (found < 0).any():
            raise SPDEValueError(
                f"The covariate {self.name!r} has the category {given[found < 0][0]!r} at the "
                f"target, but {self.variable!r} was observed only in {categories}.",
                "Recode it, or set it to None.",
                names=[self.name, self.variable],
            )
        codes = np.append(found, np.nan)[which]  # a missing value has the code -1
        return frame.flatten(array, codes.reshape(array.shape))


def _find(frame: ModelFrame, name: str, role: str, variable: str) -> xr.DataArray:
    """The covariate `name` of a variable, on dimensions that fit the frame."""
    ds, where, replicates, is_target, _ = frame
    if name not in ds.variables:
        raise SPDEKeyError(
            f"The {role} of {variable!r} needs the covariate {name!r}, which is missing from "
            f"{'the target' if is_target else 'the Dataset'} (it has {list(ds.variables)}).",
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


def _is_dates(array: xr.DataArray) -> bool:
    return times.is_time(array.variable) and clock_for(array).year is not None


def _text(array: xr.DataArray) -> Array:
    """The labels as objects, with None where missing."""
    text = labels.labels(array)
    return np.where(np.char.strip(text) == "", np.array(None), text.astype(object))


def _at_observations(name: str, values: Array, variable: Measurements, has_gaps: bool) -> Array:
    """The values that are there."""
    values = np.broadcast_to(values, variable.values.shape)[variable.observed]
    is_missing = pd.isna(values)
    missing = is_missing.sum()
    if has_gaps and missing == len(values) > 0:
        raise SPDEValueError(
            f"The covariate {name!r} is missing at all the observations of {variable.name!r}.",
            "Leave it out.",
            names=[name, variable.name],
        )
    if missing and not has_gaps:
        is_given = f"ds[{name!r}].notnull()"
        if values.dtype == object:
            is_given = f"{is_given} & (ds[{name!r}] != '')"
        raise SPDEValueError(
            f"The covariate {name!r} is missing at {missing} observation(s) of {variable.name!r}.",
            Phrase(
                "Fill it in, or drop those",
                Code(f" with ds[{variable.name!r}].where({is_given})"),
                ".",
            ),
            names=[name, variable.name],
        )
    return values[~is_missing]


def _check_categories(name: str, categories: list[str], most: float) -> None:
    text = pd.Series(categories)
    is_number = pd.to_numeric(text, errors="coerce").notna()
    looks_numeric = len(categories) > _MAX_NUMERIC_CATEGORIES and is_number.mean() > _MOSTLY_NUMBERS
    if len(categories) > most or looks_numeric:
        words = text[~is_number].tolist()
        example = f", such as {words[0]!r}" if looks_numeric and words else ""
        raise SPDEValueError(
            f"The covariate {name!r} holds text or dates{example}, and would make "
            f"{len(categories)} categories.",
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
