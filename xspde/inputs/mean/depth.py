"""The mean along a vertical axis: a line in the stretched depth, and bends as `smooth.py` has."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xspde.common import Array
from xspde.inputs.mean.smooth import LEAST_VALUES, Smooth
from xspde.inputs.mean.term import ModelFrame, Source, Term
from xspde.inputs.space.depths import DepthAxis, read_intervals


@dataclass(frozen=True, eq=False)
class DepthLine(Term):
    """It is its own covariate. Where there can be no bends, it is a parabola or a cubic."""

    name: str
    axis: DepthAxis
    degree: int
    categories = None

    @classmethod
    def terms(cls, axis: DepthAxis, middles: Array, depths: Array, separate: bool) -> list[Term]:
        """The terms for rows that have these `middles`, and whose points have these `depths`.

        Bends are random terms, which replicates with `separate` means cannot have.
        """
        count = len(np.unique(middles))
        if count < LEAST_VALUES or separate:
            degree = min(count - 1, 3 if count >= 2 * LEAST_VALUES else 2)
            return [cls(axis.name, axis, degree)] if degree else []
        line = cls(axis.name, axis, 1)
        return [line, _Bends(line, depths)]

    @property
    def attrs(self) -> dict[Hashable, object]:
        return {} if self.axis.unit is None else {"units": self.axis.unit}

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self,)

    @property
    def column_names(self) -> list[str]:
        return [self.name, f"{self.name}²", f"{self.name}³"][: self.degree]

    def read(self, frame: ModelFrame) -> list[Array]:
        names = frame.depth_names or [self.name]
        return [read_intervals(frame.ds, names, frame.where, self.axis.unit).middle[:, None]]

    def expand(self, readings: Array) -> Array:
        return self.axis.along(readings) ** np.arange(1, self.degree + 1)


class _Bends(Smooth):
    def __init__(self, line: DepthLine, depths: Array) -> None:
        self._axis = line.axis
        super().__init__(line, depths)

    def _squeezed(self, values: Array) -> Array:
        """Beyond the data only the line goes on."""
        return np.clip(self._axis.along(values), 0, 1)
