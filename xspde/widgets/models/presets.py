"""The systems of the paper's tables (Hu, Simpson, Lindgren and Rue 2013)."""

from functools import lru_cache
from typing import NotRequired, TypedDict

import numpy as np

from xspde.model.model import Model


class Preset(TypedDict):
    """The keywords of `Model`, in the paper's unit of length. Every operator has α = 2."""

    b: list[list[float]]
    kappa: list[list[float]]
    noise_alpha: NotRequired[int | list[int]]


_PAIR_KAPPA = [[0.15, 0], [0.5, 0.3]]
TABLES: dict[str, Preset] = {
    "Positively correlated pair": {"b": [[1, 0], [-1, 1]], "kappa": _PAIR_KAPPA},
    "Negatively correlated pair": {"b": [[1, 0], [1, 1]], "kappa": _PAIR_KAPPA},
    "Pair with Matérn noise": {"b": [[1, 0], [-1, 1]], "kappa": _PAIR_KAPPA, "noise_alpha": 1},
    "Weakly coupled pair": {"b": [[1, 0], [-0.5, 1]], "kappa": [[0.15, 0], [0.15, 0.3]]},
    "Smooth and rough pair": {
        "b": [[1, 0], [1, 1]],
        "kappa": [[0.3, 0], [0.5, 0.4]],
        "noise_alpha": [1, 0],
    },
    "Three variables": {
        "b": [[1, 0, 0], [0.8, 1, 0], [1, 0.9, 1]],
        "kappa": [[0.5, 0, 0], [0.6, 0.4, 0], [0.5, 1, 0.3]],
        "noise_alpha": 1,
    },
}


def unit_length(size: float) -> float:
    """The power of ten that makes a region of this size about 100 of the paper's units across."""
    return float(10 ** np.rint(np.log10(size / 100)))


def rescaled(table: Preset, names: list[str], unit: float) -> Model:
    """The same field, with the same variances, when the paper's unit of length is `unit`.

    In the plane, κ_ij becomes κ_ij / unit, and b_ij becomes b_ij · unit^(1 + noise_alpha_i).
    """
    noise_alpha = np.broadcast_to(table.get("noise_alpha", 0), len(names))
    b = np.array(table["b"]) * unit ** (1.0 + noise_alpha[:, None])
    kappa = np.array(table["kappa"]) / unit
    return Model(names, b=b, kappa=kappa, noise_alpha=noise_alpha)


def name_of(model: Model, unit: float) -> str | None:
    """The name of the table that gives exactly this model, if any does."""
    return _names_by_model(model.variables, unit).get(model)


@lru_cache(maxsize=8)
def _names_by_model(variables: tuple[str, ...], unit: float) -> dict[Model, str]:
    return {
        rescaled(table, list(variables), unit): name
        for name, table in TABLES.items()
        if len(table["b"]) == len(variables)
    }
