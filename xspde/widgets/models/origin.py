"""The fit that a model came from, which says what the model's numbers are of."""

from __future__ import annotations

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
        The fit's model.
    transformed_names
        A name such as "log zinc" for each variable that is modelled under a transform or a link.
    linked
        The variables that are modelled under a family's link.
    varying
        The quantities among "sd", "range" and "nugget" that differ from place to place.
    """

    fit: Fit
    model: CovarianceModel
    transformed_names: dict[str, str]
    linked: tuple[str, ...]
    varying: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit) -> Origin:
        """The origin of a fit's model. This reads all the data, so it is slow."""
        with collected_warnings():  # they are of the fit, and were given when it was made
            changed = {name: data for name, data in measured(fit).items() if data.scale is not None}
            names = {name: _transformed_name(name, data) for name, data in changed.items()}
            linked = tuple(name for name, data in changed.items() if _has_link(data))
            return cls(fit, fit.model, names, linked, _varying(fit))

    def name(self, variable: str) -> str:
        """A variable's name with any transform or link, such as "log zinc"."""
        return self.transformed_names.get(variable, variable)


def has_time(model: CovarianceModel) -> bool:
    """Whether a model has a time scale, a persistent field or sites' own effects."""
    return isinstance(model, Model) and model != model.without_time()


def _transformed_name(variable: str, data: Measured) -> str:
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
