"""A scikit-learn regressor. It needs the extra `xspde[sklearn]`."""

from collections.abc import Mapping, Sequence
from typing import Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data
except ImportError:
    raise ImportError(
        "xspde.sklearn needs scikit-learn. Install the extra xspde[sklearn]."
    ) from None

from xspde.accessor import SPDEAccessor
from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.fitting.keywords import FitKeywords

__all__ = ["SPDERegressor"]

_LEAST_SAMPLES = 4
_VARIABLE = "target"


class SPDERegressor(RegressorMixin, BaseEstimator):
    """`autofit` as a regressor. Some columns of X are the coordinates, and the others covariates.

    Parameters
    ----------
    coords
        The coordinates' columns, by name or by position. If X has no names, they are its first.
    auto
        Whether the data choose the model, as in `autofit`. False calls `fit`, which is quicker.
    options
        Further keywords of `fit`, such as {"family": "poisson"}.

    Attributes
    ----------
    fit_
        The `Fit`, whose variable is called "target".

    Examples
    --------
    >>> from xspde.sklearn import SPDERegressor
    >>> SPDERegressor(coords=("lon", "lat"))
    SPDERegressor(coords=('lon', 'lat'))
    """

    def __init__(
        self,
        coords: Sequence[str | int] = ("x", "y"),
        *,
        auto: bool = True,
        options: Mapping[str, object] | None = None,
    ) -> None:
        self.coords = coords
        self.auto = auto
        self.options = options

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the values `y`. The covariates may have gaps, and in a DataFrame also classes."""
        table = self._table(X, reset=True)
        _, y = check_X_y(
            np.zeros((len(table), 1)), y, y_numeric=True, ensure_min_samples=_LEAST_SAMPLES
        )
        self._coords = self._find_coords(list(table.columns))
        if _VARIABLE in table:
            raise SPDEValueError(f"X has a column {_VARIABLE!r}.", "Rename it.", names=[_VARIABLE])
        covariates = [name for name in table.columns if name not in self._coords]
        options = {"coords": self._coords, "covariates": covariates, "progress": False}
        keywords = cast(FitKeywords, options | dict(self.options or {}))
        accessor = SPDEAccessor(table.assign(**{_VARIABLE: np.asarray(y, float)}))
        self.fit_ = (accessor.autofit if self.auto else accessor.fit)(_VARIABLE, **keywords)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The mean of a new measurement at each row, and with `return_std` also its sd."""
        check_is_fitted(self)
        found: xr.Dataset = self.fit_.predict(
            self._table(X, reset=False), noise=True, progress=False
        )
        mean = found[_VARIABLE].values
        return (mean, found[f"{_VARIABLE}_sd"].values) if return_std else mean

    def _table(self, X: ArrayLike, *, reset: bool) -> pd.DataFrame:
        if isinstance(X, pd.DataFrame):
            validate_data(self, X, reset=reset, skip_check_array=True)
            table = X.reset_index(drop=True)
        else:
            table = pd.DataFrame(
                validate_data(self, X, reset=reset, dtype=float, ensure_all_finite="allow-nan")
            )
        default = [f"x{k}" for k in range(table.shape[1])]
        return table.set_axis(list(getattr(self, "feature_names_in_", default)), axis=1)

    def _find_coords(self, columns: list[str]) -> tuple[str, ...]:
        has_names = hasattr(self, "feature_names_in_")
        found = []
        for k, given in enumerate([self.coords] if isinstance(self.coords, str) else self.coords):
            if isinstance(given, str) and has_names:
                place = columns.index(given) if given in columns else len(columns)
            else:
                place = k if isinstance(given, str) else given
            if place >= len(columns):
                raise SPDEValueError(
                    f"X has {len(columns)} feature(s), {columns}, and no coordinate {given!r}.",
                    "Name the coordinates' columns in coords.",
                    names=[given],
                )
            found.append(columns[place])
        return tuple(found)
