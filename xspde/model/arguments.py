"""Users' model arguments as checked arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xspde.common import Array


def names(variables: Any) -> tuple[str, ...]:
    """One or more distinct names."""
    listed = (variables,) if isinstance(variables, str) else tuple(variables)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"variables must be one or more names, as text. Got {variables!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"variables {list(listed)} name one variable twice. List each once.")
    return tuple(str(name) for name in listed)


def numbers(name: str, value: Any, variables: tuple[str, ...], rank: int = 1) -> Array:
    """A scalar, or one value for each variable (rank 1) or pair of them (rank 2), as floats."""
    if isinstance(value, Mapping) and rank == 1:
        if set(value) != set(variables):
            raise KeyError(f"{name} has the keys {list(value)}. Give it {list(variables)}.")
        value = [value[variable] for variable in variables]
    shape = (len(variables),) * rank
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers. Got {value!r}.") from None
    if array.shape not in ((), shape):
        raise ValueError(
            f"{name} has the shape {array.shape}. For the variables {list(variables)}, give one "
            f"number or an array of shape {shape}."
        )
    return np.broadcast_to(array, shape).copy()


def positive(name: str, value: Any, variables: tuple[str, ...], *, zero: bool = False) -> Array:
    """One finite value above zero for each variable, or at it if `zero`."""
    array = numbers(name, value, variables)
    for variable, number in zip(variables, array, strict=True):
        if not (np.isfinite(number) and (number > 0 or (zero and number == 0))):
            sign = "zero or positive" if zero else "positive"
            raise ValueError(f"{name} of {variable!r} is {number:g}. It must be finite and {sign}.")
    return array


def orders(name: str, array: Array, allowed: tuple[int, ...]) -> Array:
    wrong = array[~np.isin(array, allowed)]
    if wrong.size:
        raise ValueError(f"{name} holds {wrong[0]:g}. Each entry must be one of {list(allowed)}.")
    return array.astype(int)


def correlations(value: Any, variables: tuple[str, ...]) -> Array:
    """One correlation for every pair, or a whole matrix."""
    matrix = numbers("correlation", value, variables, 2)
    if np.ndim(value) == 0:
        np.fill_diagonal(matrix, 1.0)
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError("correlation must be finite and symmetric, with ones on its diagonal.")
    return (matrix + matrix.T) / 2


def anisotropy(value: Any, dim: int) -> tuple[float, float] | None:
    if value is None:
        return None
    if np.shape(value) != (2,) or not (np.isfinite(value).all() and value[0] >= 1):
        raise ValueError(
            f"anisotropy is {value!r}. Give (ratio, angle in degrees), with a ratio from 1 up."
        )
    if dim != 2:
        raise ValueError(f"anisotropy needs dim=2, and dim is {dim}. Rescale a coordinate instead.")
    return float(value[0]), float(value[1])


def shifts(value: Any, variables: tuple[str, ...], dim: int) -> Array | None:
    if value is None:
        return None
    if isinstance(value, Mapping):
        if unknown := set(value) - set(variables):
            raise KeyError(f"shift names {list(unknown)}, which are not among {list(variables)}.")
        value = [np.ravel(value.get(name, [0] * dim)) for name in variables]
    if (
        not np.iterable(value)
        or [np.shape(row) for row in value] != [(dim,)] * len(variables)
        or not np.isfinite(list(value)).all()
    ):
        raise ValueError(
            f"shift must give each of {list(variables)} a finite vector of {dim} number(s)."
        )
    return np.array(value, float)


def dimension(dim: Any) -> int:
    if dim not in (1, 2, 3):
        raise ValueError(f"dim is {dim!r}. It must be 1, 2 or 3.")
    return int(dim)


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}. It must be a whole number, at least {least}.")
    return int(value)


def choice(name: str, value: Any, options: tuple[Any, ...]) -> None:
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} is {value!r}. Choose from {', '.join(map(repr, options))}.")
