"""A model taken apart, so that one part can change while all the others stay as they are.

Nothing here touches a widget. A change gives a new draft, or raises a ValueError that says why no
model has it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.model.model import Model
from xspde.widgets.digits import rounded
from xspde.widgets.script import arguments_code

# Keywords of `Model`, or of `Model.from_matern`, as arrays (p,) or (p, p).
Keywords: TypeAlias = Mapping[str, Any]

EQUATIONS = ("b", "kappa", "alpha", "noise_alpha", "noise_kappa")
WHOLE_ORDERS = (0, 2, 4)
_ISOTROPIC = (1.0, 0.0)
_READ_DIGITS = 11  # of a margin that is computed from equations; the rest is noise
# Two systems are taken to be one if their spectra agree this well at these k · range.
_PROBES = np.array([0, 0.3, 1, 3, 10, 100])
_SAME_SPECTRUM = 1e-7
_NEW_SCALE_SD, _NEW_SCALE_RANGE = 0.5, 0.2  # as multiples of the last scale's


@dataclass(frozen=True, eq=False)
class ScaleDraft:
    """One scale. Its `system` has the model's time scale, and no anisotropy, shift or unit.

    `equations` also have a κ and an α where b is 0, which come into use once b is set.
    `given_margins` are those that the system was made from, if it was.
    """

    system: Model
    equations: Keywords
    given_margins: Keywords | None = None
    anisotropy: tuple[float, float] = _ISOTROPIC

    @classmethod
    def of(cls, scale: Model) -> ScaleDraft:
        """The draft of a model of one scale."""
        equations = _equations_of(scale)
        system = Model(scale.variables, **equations, time_scale=_time_scale(scale))
        return cls(system, equations, anisotropy=scale.anisotropy or _ISOTROPIC)

    @classmethod
    def from_margins(
        cls, names: Sequence[str], margins: Keywords, time_scale: Array | None = None
    ) -> ScaleDraft:
        system = Model.from_matern(names, **margins, time_scale=time_scale)
        return cls(system, _equations_of(system), margins)

    @cached_property
    def margins(self) -> Keywords | None:
        """The sd, range, nu and correlation, or None if those alone would give another field."""
        if self.given_margins is not None:
            return self.given_margins
        system = self.system
        tidy = np.vectorize(lambda value: rounded(value, _READ_DIGITS))
        margins = {name: tidy(getattr(system, name).values) for name in ("sd", "range", "nu")}
        margins["correlation"] = system.correlation(0).values[0].round(_READ_DIGITS)
        try:
            rebuilt = Model.from_matern(system.variables, **margins, time_scale=_time_scale(system))
        except ValueError:
            return None
        return margins if _have_one_spectrum(system, rebuilt) else None

    @property
    def is_fractional(self) -> bool:
        """Whether its orders are such that each column of the system must have only one."""
        return not np.isin(self.system.alpha, WHOLE_ORDERS).all()

    def with_margins(self, **changes: Array) -> ScaleDraft:
        assert self.margins is not None
        margins = {**self.margins, **changes}
        made = self.from_margins(self.system.variables, margins, _time_scale(self.system))
        return replace(made, anisotropy=self.anisotropy)

    def with_equations(self, **changes: Array) -> ScaleDraft:
        equations = {**self.equations, **changes}
        system = Model(self.system.variables, **equations, time_scale=_time_scale(self.system))
        return ScaleDraft(system, equations, anisotropy=self.anisotropy)

    def as_matern(self) -> ScaleDraft:
        """The nearest scale that has `margins`."""
        nearest = self.system.without_time().to_matern().model.to_spde().model
        return self.with_equations(**_equations_of(nearest))

    def with_variable(self, name: str, sd: float, time_scale: Array | None) -> ScaleDraft:
        """The scale with another variable, independent and with the first one's range."""
        names = [*self.system.variables, name]
        range_ = rounded(self.system.range[0])
        if self.given_margins is not None:
            new = {"sd": sd, "range": range_, "nu": 1.0, "correlation": 1.0}
            margins = {key: _extended(old, new[key]) for key, old in self.given_margins.items()}
            made = self.from_margins(names, margins, time_scale)
        else:
            alone = _equations_of(Model.from_matern(name, sd=sd, range=range_))
            equations: Keywords = {
                key: _extended(self.equations[key], alone[key].item()) for key in alone
            }
            made = self.of(Model(names, **equations, time_scale=time_scale))
        return replace(made, anisotropy=self.anisotropy)

    def without_last_variable(self, time_scale: Array | None) -> ScaleDraft:
        *names, last = self.system.variables
        drives_others = self.system.b[:-1, -1].any()
        if self.given_margins is None and not drives_others:
            made = self.of(Model(names, **_shortened(self.equations), time_scale=time_scale))
        elif self.margins is not None:
            made = self.from_margins(names, _shortened(self.margins), time_scale)
        else:
            raise SPDEValueError(
                f"{last!r} drives the other variables, which would change without it.",
                "First set the rest of its column of b to 0.",
                names=[last],
            )
        return replace(made, anisotropy=self.anisotropy)


@dataclass(frozen=True, eq=False)
class Draft:
    """A model as its parts. `shift` is (p, 2). `given` is the original, until a part changes."""

    scales: tuple[ScaleDraft, ...]
    shift: Array
    length_unit: str | None = None
    persistent: Model | None = None
    site_sd: Array | None = None
    given: Model | None = None
    time_unit: str | None = None
    units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model) -> Draft:
        return cls(
            tuple(ScaleDraft.of(scale) for scale in model.scales),
            np.zeros((len(model.variables), 2)) if model.shift is None else model.shift,
            model.length_unit,
            model.persistent,
            None if model.site_sd is None else model.site_sd.values,
            model,
            model.time_unit,
            model.units,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.scales[0].system.variables

    @property
    def time_scale(self) -> Array | None:
        return _time_scale(self.scales[0].system)

    @cached_property
    def model(self) -> Model:
        """The model that the parts make."""
        if self.given is not None:
            return self.given
        return reduce(add, map(self._scale_model, self.scales)).with_time(**self._time_keywords())

    @property
    def code(self) -> str:
        """The Python for `model`, in the terms in which each scale was last set."""
        if all(scale.given_margins is None for scale in self.scales):
            return repr(self.model)
        code = " + ".join(self._scale_code(scale) for scale in self.scales)
        if self.persistent is None and self.site_sd is None:
            return code
        return f"({code}).with_time({arguments_code(**self._time_keywords())})"

    def with_scale(self, index: int, scale: ScaleDraft) -> Draft:
        return self._with_scales(*self.scales[:index], scale, *self.scales[index + 1 :])

    def with_shift(self, shift: Array) -> Draft:
        return replace(self, shift=shift, given=None)

    def with_another_scale(self) -> Draft:
        """The draft with a weaker and shorter scale, in which the variables are independent."""
        last, count = self.scales[-1].system, len(self.names)
        margins = {
            "sd": np.array([rounded(_NEW_SCALE_SD * sd) for sd in last.sd.values]),
            "range": np.array([rounded(_NEW_SCALE_RANGE * far) for far in last.range.values]),
            "nu": np.ones(count),
            "correlation": np.eye(count),
        }
        new = ScaleDraft.from_margins(self.names, margins, self.time_scale)
        return self._with_scales(*self.scales, new)

    def without_scale(self, index: int) -> Draft:
        return self._with_scales(*self.scales[:index], *self.scales[index + 1 :])

    def with_variable(self, name: str, sd: float) -> Draft:
        """The draft with another, independent variable, whose parts share the total `sd`."""
        part_count = len(self.scales) + (0 if self.persistent is None else 1)
        share = rounded(sd / np.sqrt(part_count))
        time_scale = self.time_scale
        if time_scale is not None:
            time_scale = np.append(time_scale, time_scale[0])
        persistent = self.persistent
        if persistent is not None:
            persistent = Draft.of(persistent).with_variable(name, share).model
        return Draft(
            tuple(scale.with_variable(name, share, time_scale) for scale in self.scales),
            np.vstack([self.shift, self.shift[0]]),
            self.length_unit,
            persistent,
            None if self.site_sd is None else np.append(self.site_sd, 0),
            time_unit=self.time_unit,
            units=self.units,
        )

    def without_last_variable(self) -> Draft:
        time_scale = None if self.time_scale is None else self.time_scale[:-1]
        persistent = self.persistent
        if persistent is not None:
            persistent = Draft.of(persistent).without_last_variable().model
        return Draft(
            tuple(scale.without_last_variable(time_scale) for scale in self.scales),
            self.shift[:-1],
            self.length_unit,
            persistent,
            None if self.site_sd is None else self.site_sd[:-1],
            time_unit=self.time_unit,
            units=self.units,
        )

    def _with_scales(self, *scales: ScaleDraft) -> Draft:
        return replace(self, scales=scales, given=None)

    def _placing(self, scale: ScaleDraft) -> Keywords:
        """The keywords that lay a scale out in space and time, without those that are off."""
        return _given(
            anisotropy=None if scale.anisotropy[0] == 1 else scale.anisotropy,
            shift=self.shift if self.shift.any() else None,
            length_unit=self.length_unit,
            time_scale=self.time_scale,
            time_unit=None if self.time_scale is None else self.time_unit,
            units={name: self.units[name] for name in self.names if name in self.units} or None,
        )

    def _time_keywords(self) -> Keywords:
        return _given(
            time_scale=self.time_scale,
            persistent=self.persistent,
            site_sd=self.site_sd,
            time_unit=None if self.time_scale is None else self.time_unit,
        )

    def _scale_model(self, scale: ScaleDraft) -> Model:
        return Model(self.names, **scale.equations, **self._placing(scale))

    def _scale_code(self, scale: ScaleDraft) -> str:
        placing = self._placing(scale)
        if scale.given_margins is None:
            return repr(self._scale_model(scale))
        margins = dict(_given(**scale.given_margins))
        if len(self.names) == 1:
            del margins["correlation"]
        elif len(self.names) == 2:
            margins["correlation"] = margins["correlation"][0][1]
        return f"Model.from_matern({arguments_code(repr(list(self.names)), **margins, **placing)})"


def _given(**keywords: object) -> Keywords:
    """The keywords that are not None, with arrays as lists, which print as code."""
    return {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in keywords.items()
        if value is not None
    }


def _time_scale(model: Model) -> Array | None:
    return None if model.time_scale is None else model.time_scale.values


def _equations_of(scale: Model) -> Keywords:
    """A scale's equations. An unused entry gets the κ and the α of its column's diagonal."""
    equations = {name: getattr(scale, name).astype(float) for name in EQUATIONS}
    for name in ("kappa", "alpha"):
        equations[name] = np.where(scale.b != 0, equations[name], equations[name].diagonal())
    return equations


def _have_one_spectrum(first: Model, second: Model) -> bool:
    wavenumbers = np.outer(1 / first.range.values, _PROBES).ravel()
    spectrum, other = first.spectrum(wavenumbers).values, second.spectrum(wavenumbers).values
    root = np.sqrt(spectrum.diagonal(axis1=1, axis2=2))
    allowed = _SAME_SPECTRUM * root[:, :, None] * root[:, None, :]
    return bool((np.abs(spectrum - other) <= allowed).all())


def _extended(values: Array, last: float) -> Array:
    """A vector with one more entry, or a matrix with one more on its diagonal."""
    extended = np.pad(values, (0, 1))
    extended.flat[-1] = last
    return extended


def _shortened(keywords: Keywords) -> Keywords:
    """The keywords without the entries of the last variable."""
    return {name: values[(slice(-1),) * values.ndim] for name, values in keywords.items()}
