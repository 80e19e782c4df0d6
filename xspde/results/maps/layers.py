"""Which maps a prediction has, and where each lies along the first axis of their array."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.common.types import Numbers, Thresholds
from xspde.model import arguments
from xspde.model.process import Process, SystemSum


@dataclass(frozen=True, eq=False)
class Layers:
    levels: Array  # of the quantiles
    scales: int  # 0 unless they are wanted one by one
    thresholds: dict[str, Array]  # by variable: a number, or a list that is the same for all

    mean = 0
    sd = 1

    @classmethod
    def parse(
        cls,
        names: tuple[str, ...],
        process: Process,
        quantiles: Numbers | None,
        by_scale: bool,
        exceed: Thresholds | None,
    ) -> "Layers":
        """From the arguments of `Fit.predict`."""
        scales = _count_scales(process) if by_scale else 0
        return cls(_quantile_levels(quantiles), scales, _thresholds(exceed, names))

    @property
    def quantiles(self) -> slice:
        return _following(self.sd + 1, len(self.levels))

    @property
    def scale_means(self) -> slice:
        return _following(self.quantiles.stop, self.scales)

    @property
    def scale_sds(self) -> slice:
        return _following(self.scale_means.stop, self.scales)

    @property
    def exceedances(self) -> slice:
        most = max((own.size for own in self.thresholds.values()), default=0)
        return _following(self.scale_sds.stop, most)

    @property
    def count(self) -> int:
        return self.exceedances.stop

    @property
    def coords(self) -> dict[Hashable, object]:
        """The coordinates that the layers add to a result."""
        coords: dict[Hashable, object] = {}
        if len(self.levels):
            coords["quantile"] = self.levels
        if self.scales:
            coords["scale"] = np.arange(1, self.scales + 1)
        for thresholds in self.thresholds.values():
            if thresholds.ndim:
                coords["threshold"] = thresholds
        return coords


def _following(start: int, count: int) -> slice:
    return slice(start, start + count)


def _quantile_levels(quantiles: Numbers | None) -> Array:
    if quantiles is None:
        return np.empty(0)
    levels = np.atleast_1d(np.array(quantiles, dtype=float))
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise SPDEValueError(
            f"quantiles is {quantiles!r}.", "Give numbers between 0 and 1, such as 0.95."
        )
    return levels


def _count_scales(process: Process) -> int:
    if not isinstance(process, SystemSum):
        raise SPDEValueError("Only a system of SPDEs has scales.", "Leave by_scale out.")
    return len(process.scales)


def _thresholds(exceed: Thresholds | None, names: tuple[str, ...]) -> dict[str, Array]:
    """Lists share one dimension, so each variable that has one gets the values of them all."""
    if not isinstance(exceed, Mapping | None) and len(names) > 1:
        raise SPDEValueError(
            f"Say which variable exceed is for, as in exceed={{{names[0]!r}: 1}}.", names=[names[0]]
        )
    given: dict[str, Numbers | None] = arguments.by_variable("exceed", exceed, names, None)
    thresholds = {name: _numbers(name, own) for name, own in given.items() if own is not None}
    for name in thresholds:
        if f"{name}_exceedance" in names:
            raise SPDEValueError(
                f"The variable '{name}_exceedance' has the name of a result.", "Rename it."
            )
    listed = [value for own in thresholds.values() if own.ndim for value in own.tolist()]
    shared = np.array(list(dict.fromkeys(listed)))
    return {name: shared if own.ndim else own for name, own in thresholds.items()}


def _numbers(name: str, given: Numbers) -> Array:
    message = f"exceed gives {name!r} the value {given!r}. Give a finite number, or a list of such."
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise SPDEValueError(message) from None
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise SPDEValueError(message)
    return values
