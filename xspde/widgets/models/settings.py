"""The numbers of a draft that a control can show. Setting one leaves all the others as they are."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array
from xspde.widgets.models.draft import Draft, ScaleDraft


class Setting(ABC):
    """One number of a model."""

    @abstractmethod
    def read(self, draft: Draft) -> float:
        """The number's value in a draft."""

    @abstractmethod
    def write(self, draft: Draft, value: float) -> Draft:
        """The draft in which the number has another value."""


@dataclass(frozen=True)
class ShiftSetting(Setting):
    """How far a variable is moved against the first, east (axis 0) or north (axis 1)."""

    variable: int
    axis: int

    def read(self, draft: Draft) -> float:
        return float(draft.shift[self.variable, self.axis] - draft.shift[0, self.axis])

    def write(self, draft: Draft, value: float) -> Draft:
        moved = draft.shift[0, self.axis] + value
        return draft.with_shift(_with_entry(draft.shift, (self.variable, self.axis), moved))


@dataclass(frozen=True)
class ScaleSetting(Setting):
    """A number of the scale with the index `scale`."""

    scale: int

    def read(self, draft: Draft) -> float:
        return float(self._read(draft.scales[self.scale]))

    def write(self, draft: Draft, value: float) -> Draft:
        return draft.with_scale(self.scale, self._write(draft.scales[self.scale], value))

    @abstractmethod
    def _read(self, scale: ScaleDraft) -> float: ...

    @abstractmethod
    def _write(self, scale: ScaleDraft, value: float) -> ScaleDraft: ...


@dataclass(frozen=True)
class Margin(ScaleSetting):
    """A variable's "sd", "range" or "nu", or a pair's "correlation", in a scale with `margins`."""

    name: str
    index: tuple[int, ...]

    def _read(self, scale: ScaleDraft) -> float:
        assert scale.margins is not None
        return scale.margins[self.name][self.index]

    def _write(self, scale: ScaleDraft, value: float) -> ScaleDraft:
        assert scale.margins is not None
        values = _with_entry(scale.margins[self.name], self.index, value)
        values[self.index[::-1]] = value  # a correlation stands on both sides of the diagonal
        return scale.with_margins(**{self.name: values})


@dataclass(frozen=True)
class Amplitude(ScaleSetting):
    """A variable's sd in any system, which its column of b sets."""

    variable: int

    def _read(self, scale: ScaleDraft) -> float:
        return scale.system.sd.values[self.variable]

    def _write(self, scale: ScaleDraft, value: float) -> ScaleDraft:
        if not value > 0:
            raise ValueError(f"The sd is {value:g}. It must be positive.")
        b = scale.equations["b"].copy()
        b[:, self.variable] *= self._read(scale) / value
        return scale.with_equations(b=b)


@dataclass(frozen=True)
class Coefficient(ScaleSetting):
    """An entry of one of the `equations`."""

    name: str
    index: tuple[int, ...]

    def _read(self, scale: ScaleDraft) -> float:
        return scale.equations[self.name][self.index]

    def _write(self, scale: ScaleDraft, value: float) -> ScaleDraft:
        values = _with_entry(scale.equations[self.name], self.index, value)
        return scale.with_equations(**{self.name: values})


@dataclass(frozen=True)
class ColumnOrder(ScaleSetting):
    """The one α of a variable's column, in a fractional system."""

    variable: int

    def _read(self, scale: ScaleDraft) -> float:
        return scale.equations["alpha"][self.variable, self.variable]

    def _write(self, scale: ScaleDraft, value: float) -> ScaleDraft:
        alpha = scale.equations["alpha"].copy()
        alpha[:, self.variable] = value
        return scale.with_equations(alpha=alpha)


@dataclass(frozen=True)
class AnisotropySetting(ScaleSetting):
    """The anisotropy's ratio (index 0) or its angle (index 1)."""

    index: int

    def _read(self, scale: ScaleDraft) -> float:
        return scale.anisotropy[self.index]

    def _write(self, scale: ScaleDraft, value: float) -> ScaleDraft:
        ratio, angle = _with_entry(np.array(scale.anisotropy), (self.index,), value).tolist()
        return replace(scale, anisotropy=(ratio, angle))


def _with_entry(values: Array, index: tuple[int, ...], value: float) -> Array:
    changed = np.array(values, float)
    changed[index] = value
    return changed
