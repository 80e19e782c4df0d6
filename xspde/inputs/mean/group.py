"""A random effect of a label."""

from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.common.messages import Code, SPDEValueError
from xspde.engines.basis import BasisPrior
from xspde.inputs.decoding import numbers
from xspde.inputs.mean.covariates import Covariate, warn_of_spellings
from xspde.inputs.mean.term import ModelFrame, Source, Term
from xspde.inputs.measurements import Measurements


@dataclass(frozen=True, eq=False)
class Group(Term):
    """A column for each label of the data, and a last one that all other labels share.

    A target without the labels gets no offset, so its map is that of the average label.
    """

    kind = "group"

    name: str
    covariate: Covariate  # whose categories are the labels

    @classmethod
    def terms(cls, frame: ModelFrame, name: str, variable: Measurements, most: int) -> list[Term]:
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
        return [cls(name, covariate)]

    @property
    def column_names(self) -> list[str]:
        return [*(f"{self.name}={label}" for label in self.covariate.categories or []), self.name]

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self.covariate,)

    @property
    def prior(self) -> BasisPrior:
        # The intercept takes up the mean of the offsets.
        return BasisPrior(draws=len(self.covariate.categories or []) - 1)

    def read(self, frame: ModelFrame) -> list[Array]:
        """The codes, with −1 for any other label, and NaN if the frame has no labels."""
        if self.name not in frame.ds.variables:
            return [np.full((1, 1), np.nan)]
        # A label that the data lack is no slip here, even at a target.
        (codes,) = self.covariate.read(_as_labels(frame, self.name)._replace(is_target=False))
        return [np.nan_to_num(codes, nan=-1)]

    def suffices(self, readings: Array, *, is_grid: bool) -> Array:
        return np.ones(readings[:, 0].shape, bool)

    def expand(self, readings: Array) -> Array:
        return (readings == [*range(len(self.covariate.categories or [])), -1]).astype(float)


def _as_labels(frame: ModelFrame, name: str) -> ModelFrame:
    """The frame, with any numbers under that name marked as labels."""
    ds = frame.ds
    if name in ds.variables and numbers.is_numeric(ds[name]):
        ds = ds.copy()
        ds[name].attrs.setdefault("flag_values", [])
    return frame._replace(ds=ds)
