"""Which maps a prediction has, and where each lies along the first axis of their array."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, starmap

import numpy as np

from xspde.common import Array, quantities
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.common.types import Numbers, Thresholds
from xspde.inputs.decoding.numbers import is_difference
from xspde.inputs.inputs import Inputs
from xspde.model import arguments
from xspde.model.process import Process, SystemSum


@dataclass(frozen=True, eq=False)
class Layers:
    """The mean and the sd, and then any quantiles, scales and exceedances."""

    levels: Array  # of the quantiles
    scales: int  # 0 unless they are wanted one by one
    thresholds: dict[str, Array]  # by variable: a number, or a list that is the same for all

    mean = 0
    sd = 1

    @classmethod
    def parse(
        cls,
        inputs: Inputs,
        units: Mapping[str, str | None],
        process: Process,
        quantiles: Numbers | None,
        by_scale: bool,
        exceed: Thresholds | None,
    ) -> "Layers":
        """The layers that these arguments of `Fit.predict` ask for, of maps in these `units`."""
        scales = _count_scales(process) if by_scale else 0
        return cls(_quantile_levels(quantiles), scales, _thresholds(exceed, inputs, units))

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where the further layers lie, by the suffix of their name in the result."""
        counts = {
            "quantile": len(self.levels),
            "scale": self.scales,
            "scale_sd": self.scales,
            "exceedance": max(map(np.size, self.thresholds.values()), default=0),
        }
        ends = pairwise(accumulate(counts.values(), initial=self.sd + 1))
        return dict(zip(counts, starmap(slice, ends), strict=True))

    @property
    def count(self) -> int:
        return self.slices["exceedance"].stop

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


def _quantile_levels(quantiles: Numbers | None) -> Array:
    if quantiles is None:
        return np.empty(0)
    levels = np.atleast_1d(np.array(quantities.plain("quantiles", quantiles, "1"), dtype=float))
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise SPDEValueError(
            f"quantiles is {quantiles!r}.", "Give numbers between 0 and 1, such as 0.95."
        )
    return levels


def _count_scales(process: Process) -> int:
    if not isinstance(process, SystemSum):
        raise SPDEValueError("Only a system of SPDEs has scales.", Code("Leave by_scale out."))
    return len(process.scales)


def _thresholds(
    exceed: Thresholds | None, inputs: Inputs, units: Mapping[str, str | None]
) -> dict[str, Array]:
    """Lists share one dimension, so each variable that has one gets the values of them all."""
    names = inputs.options.fields
    if not isinstance(exceed, Mapping | None) and len(names) > 1:
        raise SPDEValueError(
            Phrase(
                "Say which variable exceed is for", Code(f", as in exceed={{{names[0]!r}: 1}}"), "."
            ),
            names=names,
        )
    given: dict[str, Numbers | None] = arguments.by_variable("exceed", exceed, names, None)
    thresholds = {}
    for name, value in given.items():
        if value is not None:
            difference = is_difference(inputs.dataset[name].attrs)
            value = quantities.plain(
                f"exceed of {name!r}", value, units[name], difference=difference
            )
            thresholds[name] = _numbers(name, value)
    for name in thresholds:
        if f"{name}_exceedance" in names:
            raise SPDEValueError(
                f"The variable '{name}_exceedance' has the name of a result.",
                "Rename it.",
                names=[f"{name}_exceedance"],
            )
    listed = [value for array in thresholds.values() if array.ndim for value in array.tolist()]
    shared = np.array(list(dict.fromkeys(listed)))
    return {name: shared if array.ndim else array for name, array in thresholds.items()}


def _numbers(name: str, given: Numbers) -> Array:
    with suppress(TypeError, ValueError):
        values = np.array(given, dtype=float)
        if values.ndim <= 1 and values.size and np.isfinite(values).all():
            return values
    raise SPDEValueError(
        f"exceed gives {name!r} the value {given!r}.",
        "Give a finite number, or a list of such.",
        names=[name],
    )
