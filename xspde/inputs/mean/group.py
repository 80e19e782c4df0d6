"""A random effect of a label."""

from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.common.messages import Code, SPDEValueError
from xspde.inputs.decoding import numbers
from xspde.inputs.mean.covariates import Covariate, warn_of_spellings
from xspde.inputs.mean.term import ModelFrame, Term
from xspde.inputs.measurements import Measurements


@dataclass(frozen=True, eq=False)
class Group(Term):
    """A column for each label of the data, and a last one that all other labels share.

    A target without the labels gets no offset, so its map is that of the average label.
    """

    kind = "group"
    is_random = True

    name: str
    covariate: Covariate  # whose categories are the labels

    @classmethod
    def of(cls, frame: ModelFrame, name: str, variable: Measurements) -> "Group":
        covariate = Covariate.of_labels(_as_labels(frame, name), name, variable, "mean")
        known, count = covariate.categories or [], np.count_nonzero(variable.observed)
        if not 1 < len(known) < count:
            other = "the mean" if len(known) <= 1 else "the nugget"
            raise SPDEValueError(
                f"{name!r} has {len(known)} label(s) among the {count} values of "
                f"{variable.name!r}, so its effect cannot be told from {other}.",
                Code(f"Leave terms.group({name!r}) out."),
                names=[name, variable.name],
            )
        warn_of_spellings(name, known)
        return cls(name, covariate)

    @property
    def column_names(self) -> list[str]:
        return [*(f"{self.name}={label}" for label in self.covariate.categories or []), self.name]

    @property
    def draws(self) -> int:
        return len(self.covariate.categories or []) - 1  # the intercept takes up their mean

    def columns(self, frame: ModelFrame) -> list[Array]:
        if self.name not in frame.ds.variables:
            return [np.zeros((1, 1))] * len(self.column_names)
        # A label that the data lack is no slip here, even at a target.
        codes = self.covariate.codes(_as_labels(frame, self.name)._replace(is_target=False))
        return [codes == code for code in [*range(len(self.covariate.categories or [])), -1]]


def _as_labels(frame: ModelFrame, name: str) -> ModelFrame:
    """The frame, with any numbers under that name marked as labels."""
    ds = frame.ds
    if name in ds.variables and numbers.is_numeric(ds[name]):
        ds = ds.copy()
        ds[name].attrs.setdefault("flag_values", [])
    return frame._replace(ds=ds)
