"""The systems of the paper's tables (Hu, Simpson, Lindgren and Rue 2013)."""

from typing import Any

import numpy as np

_PAIR = [[0.15, 0], [0.5, 0.3]]
TABLES: dict[str, dict[str, Any]] = {
    "Positively correlated pair": {"b": [[1, 0], [-1, 1]], "kappa": _PAIR},
    "Negatively correlated pair": {"b": [[1, 0], [1, 1]], "kappa": _PAIR},
    "Pair with Matérn noise": {"b": [[1, 0], [-1, 1]], "kappa": _PAIR, "noise_alpha": 1},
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


def rescaled(name: str, unit: float) -> dict[str, Any]:
    """The same field, with the same variances, when the paper's unit of length is `unit`."""
    table = TABLES[name]
    noise = np.broadcast_to(table.get("noise_alpha", 0), len(table["b"]))
    b = np.array(table["b"]) * unit ** (1.0 + noise[:, None])
    return {"b": b, "kappa": np.array(table["kappa"]) / unit, "noise_alpha": noise}
