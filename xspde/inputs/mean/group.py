"""A random effect of a label."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Code, SPDEValueError
from xspde.inputs.decoding import labels, numbers
from xspde.inputs.mean.covariates import Covariate, warn_of_spellings
from xspde.inputs.mean.term import Term
from xspde.inputs.measurements import Measurements
from xspde.inputs.space.locations import Locations, Sizes


@dataclass(frozen=True, eq=False)
class Group(Term):
    """A column for each label of the data, and a last one that all other labels share."""

    kind = "group"
    is_random = True

    name: str
    covariate: Covariate  # whose categories are the labels

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, variable: Measurements, replicates: Sizes) -> "Group":
        covariate, values = Covariate.of_labels(_as_labels(ds, name), name, variable, replicates)
        known = covariate.categories or []
        if not 1 < len(known) < len(values):
            other = "the mean" if len(known) <= 1 else "the nugget"
            raise SPDEValueError(
                f"{name!r} has {len(known)} label(s) among the {len(values)} values of "
                f"{variable.name!r}, so its effect cannot be told from {other}.",
                Code(f"Leave terms.group({name!r}) out."),
                names=[name, variable.name],
            )
        warn_of_spellings(name, known)
        return cls(name, covariate)

    @property
    def column_names(self) -> list[str]:
        return [*(f"{self.name}={label}" for label in self.covariate.categories or []), self.name]

    def columns(
        self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool
    ) -> list[Array]:
        codes = np.full((1, 1), -1)
        if self.name in ds.variables:
            codes = self.covariate.codes(_as_labels(ds, self.name), where, replicates, strict=False)
        return [codes == code for code in [*range(len(self.covariate.categories or [])), -1]]


def _as_labels(ds: xr.Dataset, name: str) -> xr.Dataset:
    """The data, with any numbers under that name marked as labels."""
    if (
        name in ds.variables
        and numbers.is_numeric(ds[name])
        and not labels.has_flags(ds[name].attrs)
    ):
        ds = ds.copy()
        ds[name].attrs["flag_values"] = []
    return ds
