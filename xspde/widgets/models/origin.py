"""The fit that a model came from, which says what the model's numbers are of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from xspde.common import collected_warnings
from xspde.model.model import Model, MultivariateMatern
from xspde.results.measured import Measured, measured

if TYPE_CHECKING:
    from xspde.results.fit import Fit

CovarianceModel: TypeAlias = Model | MultivariateMatern

_CONSTANT = 1e-6  # of a parameter's largest value, within which it is the same everywhere


@dataclass(frozen=True, eq=False)
class Origin:
    """What the widgets need of a fit. A model that is edited from the fit's keeps its origin.

    Attributes
    ----------
    model
        The fit's own.
    scale_names
        For each variable that the model has on another scale than the data's, such as "log zinc".
    linked
        Those of them whose scale is a family's link.
    varying
        Those of "sd", "range" and "nugget" that differ from place to place.
    """

    fit: Fit
    model: CovarianceModel
    scale_names: dict[str, str]
    linked: tuple[str, ...]
    varying: tuple[str, ...]

    def name(self, variable: str) -> str:
        """A variable on the model's scale."""
        return self.scale_names.get(variable, variable)


class LastFit:
    """The last fit that a widget was given, if any. It stands behind any model of its variables."""

    def __init__(self, fit: Fit | None = None) -> None:
        self.fit = fit
        self._origin: Origin | None = None

    def behind(self, model: CovarianceModel) -> Fit | None:
        """The fit, if the model has some of its variables."""
        if self.fit is None or set(model.variables).isdisjoint(self.fit.variables):
            return None
        return self.fit

    def origin_of(self, model: CovarianceModel) -> Origin | None:
        """The first call reads all the data, and belongs off the kernel's thread."""
        fit = self.behind(model)
        if fit is not None and self._origin is None:
            self._origin = _read_origin(fit)
        return self.known_origin_of(model)

    def known_origin_of(self, model: CovarianceModel) -> Origin | None:
        """The same, but None until it has been read."""
        return None if self.behind(model) is None else self._origin


def has_time(model: CovarianceModel) -> bool:
    """Whether a model has a time scale, a persistent field or sites' own effects."""
    return isinstance(model, Model) and model != model.without_time()


def in_words(names: Sequence[str]) -> str:
    """Such as "sd, range and nugget"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _read_origin(fit: Fit) -> Origin:
    with collected_warnings():  # they are of the fit, and were given when it was made
        data = {name: values for name, values in measured(fit).items() if values.scale is not None}
        scale_names = {name: _scale_name(name, values) for name, values in data.items()}
        linked = tuple(name for name, values in data.items() if _has_link(values))
        return Origin(fit, fit.model, scale_names, linked, _varying(fit))


def _scale_name(variable: str, data: Measured) -> str:
    name = f"log {variable}" if data.scale == "log" else f"{data.scale} of {variable}"
    if data.size_name is None:
        return name
    return f"{name} {'out of' if data.scale == 'logit' else 'per unit of'} {data.size_name}"


def _has_link(data: Measured) -> bool:
    # "log" is also a transform, which takes no zeros.
    has_log_link = data.scale == "log" and bool((data.values == 0).any())
    return has_log_link or data.scale in ("log rate", "logit")


def _varying(fit: Fit) -> tuple[str, ...]:
    maps = fit.parameter_maps()

    def varies(layer: str) -> bool:
        return bool(maps[layer].min() < (1 - _CONSTANT) * maps[layer].max())

    return tuple(
        quantity
        for quantity in ("sd", "range", "nugget")
        if any(varies(f"{name}_{quantity}") for name in fit.variables)
    )
