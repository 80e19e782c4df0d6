"""One covariate of a mean: a slope if it holds numbers, and contrasts if it holds categories."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array, warn
from xspde.inputs import decoding
from xspde.inputs.measurements import Measurements
from xspde.inputs.screening import screen
from xspde.inputs.space.locations import Locations, Sizes

_MAX_CATEGORIES = 200
# More categories than this, of which more than this share are numbers, are numbers read as text.
_MAX_NUMERIC_CATEGORIES = 20
_MOSTLY_NUMBERS = 0.8


@dataclass(frozen=True, eq=False)
class Covariate:
    """A covariate in the mean of `variable`."""

    name: str
    variable: str
    categories: list[str] | None  # None for numbers. The first is the reference, and has no term.

    @classmethod
    def of(
        cls, ds: xr.Dataset, name: str, variable: Measurements, replicates: Sizes
    ) -> "Covariate":
        """The covariate `name`, as it is at a variable's observations."""
        values = _read(ds, name, variable.name, variable.where, replicates, "the Dataset")
        values = np.broadcast_to(values, variable.values.shape)[variable.observed]
        missing = pd.isna(values).sum()
        if missing:
            raise ValueError(
                f"The covariate {name!r} is missing at {missing} observation(s) of "
                f"{variable.name!r}. Fill it in, or drop those with "
                f"ds[{variable.name!r}].where(ds[{name!r}].notnull())."
            )
        if values.dtype == object:
            return cls(name, variable.name, _categories(name, values))
        screen(name, values, values, outliers=False)
        return cls(name, variable.name, None)

    @property
    def terms(self) -> list[str]:
        """The names of its columns."""
        if self.categories is None:
            return [self.name]
        return [f"{self.name}={category}" for category in self.categories[1:]]

    def columns(
        self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool
    ) -> list[Array]:
        """Each term's (locations, 1 or R), NaN where the covariate is missing.

        A category that the data do not have is an error if `strict`, and otherwise NaN too.
        """
        values = _read(ds, self.name, self.variable, where, replicates, "the target")
        has_labels = values.dtype == object
        if has_labels != (self.categories is not None):
            kind = "numbers" if self.categories is None else f"the categories {self.categories}"
            raise TypeError(f"The covariate {self.name!r} was fitted as {kind}. Give it as those.")
        if self.categories is None:
            return [values]

        codes = pd.Index(self.categories).get_indexer(values.ravel()).reshape(values.shape)
        unmatched = codes < 0
        if strict:
            unknown = values[unmatched & ~pd.isna(values)]
            if unknown.size:
                raise ValueError(
                    f"The covariate {self.name!r} has the category {unknown[0]!r} at the target, "
                    f"but {self.variable!r} was observed only in {self.categories}. Recode it, or "
                    "set it to None."
                )
        return [np.where(unmatched, np.nan, codes == k) for k in range(1, len(self.categories))]


def _read(
    ds: xr.Dataset, name: str, variable: str, where: Locations, replicates: Sizes, source: str
) -> Array:
    """(locations, 1 or R): floats, or labels as objects with None where missing.

    `source` is what messages call `ds`.
    """
    if name not in ds.variables:
        raise KeyError(
            f"The mean of {variable!r} needs the covariate {name!r}, which is missing from "
            f"{source} (it has {list(ds.variables)}). Add it at those locations."
        )
    array = ds[name]
    for dim, size in array.sizes.items():
        if dim not in where.dims and replicates.get(dim) != size:
            raise ValueError(
                f"The covariate {name!r} has the dimensions {dict(array.sizes)}, which do not "
                f"match those of {variable!r}. Interpolate it to the locations of {variable!r}."
            )
    if decoding.is_categorical(array):
        text = decoding.labels(array)
        values = np.where(text == "", np.array(None), text.astype(object))
    else:
        values = decoding.numeric(array, "The covariate")
    return where.flatten(xr.DataArray(xr.Variable(array.dims, values)), replicates)


def _categories(name: str, labels: Array) -> list[str]:
    categories = sorted(set(labels))
    text = pd.Series(categories)
    share_of_numbers = pd.to_numeric(text, errors="coerce").notna().mean()
    looks_numeric = len(categories) > _MAX_NUMERIC_CATEGORIES and share_of_numbers > _MOSTLY_NUMBERS
    if len(categories) > _MAX_CATEGORIES or looks_numeric:
        raise ValueError(
            f"The covariate {name!r} holds text, and would make {len(categories)} categories. If "
            "it is numeric, convert it to numbers. Otherwise merge some categories."
        )
    spellings = text.str.normalize("NFKC").str.casefold().str.strip(" .")
    alike = [categories[i] for i in np.flatnonzero(spellings.duplicated(keep=False))]
    if alike:
        warn(
            f"The covariate {name!r} has the separate categories {alike}. If they are one, "
            "respell them."
        )
    return categories
