"""Users' model arguments as checked arrays."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import xarray as xr

from xspde.common import Array, quantities
from xspde.common.messages import (
    Argument,
    Code,
    Part,
    Phrase,
    SPDEKeyError,
    SPDETypeError,
    SPDEValueError,
)
from xspde.common.types import Numbers, PerPair, PerVariable

# Vectors in space, as (n, dim).
Vectors: TypeAlias = Sequence[Sequence[float]] | Array | xr.DataArray
# A vector for each variable in order, or for some of them by name.
VectorPerVariable: TypeAlias = Vectors | Mapping[str, Numbers]

T = TypeVar("T")

# The work grows at least with their pairs, so more would take hours wherever they fit at all.
_MOST_VARIABLES = 2000
_LARGEST_COUNT = 1e100  # whose products are still floats


def _about(keyword: str, words: str) -> Phrase:
    """A sentence whose subject is a keyword argument."""
    return Phrase(Argument(keyword), " ", words)


def names(variables: Iterable[object]) -> tuple[str, ...]:
    """One or more distinct names."""
    listed = (variables,) if isinstance(variables, str) else tuple(variables)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise SPDETypeError(f"variables must be one or more names, as text. Got {variables!r}.")
    check_variable_count(len(listed))
    if repeated := [name for name, times in Counter(listed).items() if times > 1]:
        raise SPDEValueError(
            f"variables {list(listed)} name one variable twice.", "List each once.", names=repeated
        )
    return tuple(str(name) for name in listed)


def check_variable_count(count: int) -> None:
    if count > _MOST_VARIABLES:
        raise SPDEValueError(
            f"{count:,} variables are over the limit of {_MOST_VARIABLES:,}.",
            "Name fewer. If they are times or replicates of one variable, stack them along a "
            "dimension.",
        )


def in_order(value: T, variables: tuple[str, ...]) -> T | xr.DataArray:
    """The value, with any dimension that is labelled by the variables put into their order."""
    if not isinstance(value, xr.DataArray):
        return value
    labelled = [dim for dim in value.dims if Counter(value.get_index(dim)) == Counter(variables)]
    return value.sel({dim: list(variables) for dim in labelled})


def numbers(name: str, value: object, variables: tuple[str, ...], rank: int = 1) -> Array:
    """A scalar, or one value for each variable (rank 1) or pair of them (rank 2), as floats.

    Whatever may declare a unit has been through `quantities.plain`, so any other is refused.
    """
    value = quantities.plain(name, value, None)
    if isinstance(value, Mapping) and rank == 1:
        if set(value) != set(variables):
            raise SPDEKeyError(
                _about(name, f"has the keys {list(value)}."),
                f"Give it {list(variables)}.",
                names=sorted(set(value) ^ set(variables), key=str),
            )
        value = [value[variable] for variable in variables]
    shape = (len(variables),) * rank
    try:
        array = np.array(in_order(value, variables), float)
    except (TypeError, ValueError):
        raise SPDETypeError(_about(name, f"must hold numbers. Got {value!r}.")) from None
    except OverflowError:
        raise SPDEValueError(_about(name, "is too large to compute with."), "Lower it.") from None
    if array.shape not in ((), shape):
        raise SPDEValueError(
            _about(name, f"has the shape {array.shape}."),
            f"For the variables {list(variables)}, give one number or an array of shape {shape}.",
        )
    return np.broadcast_to(array, shape).copy()


def positive(name: str, value: object, variables: tuple[str, ...], *, zero: bool = False) -> Array:
    """One finite value above zero for each variable, or at it if `zero`."""
    array = numbers(name, value, variables)
    for variable, number in zip(variables, array, strict=True):
        large_enough = number >= 0 if zero else number > 0
        if not (np.isfinite(number) and large_enough):
            sign = "zero or positive" if zero else "positive"
            raise SPDEValueError(
                _about(name, f"of {variable!r} is {number:g}. It must be finite and {sign}."),
                names=[variable],
            )
    return array


def positive_or_symmetric(
    name: str, value: PerVariable | PerPair, variables: tuple[str, ...]
) -> Array:
    """One positive value for each variable, or a symmetric matrix of them for each pair."""
    if isinstance(value, Mapping) or np.ndim(value) < 2:
        return positive(name, value, variables)
    matrix = numbers(name, value, variables, rank=2)
    all_positive = np.isfinite(matrix).all() and (matrix > 0).all()
    if not (all_positive and np.allclose(matrix, matrix.T, atol=0)):
        raise SPDEValueError(f"As a matrix, {name} must be symmetric, finite and positive.")
    return matrix


def orders(name: str, array: Array, allowed: tuple[int, ...]) -> Array:
    """The array as integers, each of which is one of those allowed."""
    wrong = array[~np.isin(array, allowed)]
    if wrong.size:
        raise SPDEValueError(
            _about(name, f"holds {wrong[0]:g}. Each entry must be one of {list(allowed)}.")
        )
    return array.astype(int)


def correlations(value: PerPair, variables: tuple[str, ...]) -> Array:
    """A (p, p) correlation matrix, from one value for every pair or from a whole matrix."""
    matrix = numbers("correlation", value, variables, rank=2)
    if np.ndim(value) == 0:
        np.fill_diagonal(matrix, 1.0)
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise SPDEValueError("correlation must be finite and symmetric, with ones on its diagonal.")
    return (matrix + matrix.T) / 2


def anisotropy(value: Sequence[float] | None, dim: int) -> tuple[float, float] | None:
    """An anisotropy as (ratio, angle in degrees), or None."""
    if value is None:
        return None
    if isinstance(value, list | tuple) and len(value) == 2:
        ratio, angle = value
        value = (
            quantities.plain("anisotropy", ratio, None),
            quantities.plain("anisotropy", angle, "degree"),
        )
    value = quantities.plain("anisotropy", value, None)
    if np.shape(value) != (2,) or not (np.isfinite(value).all() and value[0] >= 1):
        raise SPDEValueError(
            f"anisotropy is {value!r}.", "Give (ratio, angle in degrees), with a ratio from 1 up."
        )
    if dim != 2:
        raise SPDEValueError(
            Phrase("anisotropy needs ", Argument("dim", 2), f", and dim is {dim}."),
            "Rescale a coordinate instead.",
        )
    return float(value[0]), float(value[1])


def dimension(dim: int) -> int:
    """The dimension of space."""
    if dim not in (1, 2, 3):
        raise SPDEValueError(f"dim is {dim!r}. It must be 1, 2 or 3.")
    return int(dim)


def count(name: str, value: object, least: int = 1, most: float = _LARGEST_COUNT) -> int:
    """A whole number from `least` to `most`. True and False are not numbers here."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise SPDEValueError(
            _about(name, f"is {value!r}. It must be a whole number, at least {least}.")
        )
    if value > most:
        raise SPDEValueError(_about(name, f"is over the limit of {most:g}."), "Lower it.")
    return int(value)


def switch(name: str, value: object) -> bool:
    """True or False. Text is refused, because even "False" would count as true."""
    if isinstance(value, str):
        raise SPDETypeError(
            _about(name, f"is the text {value!r}."), Code("Give True or False, without quotes.")
        )
    return bool(value)


def refuse_true(name: str, value: object, remedy: Part) -> None:
    """Refuse True in place of a number, for any variable, because it would be read as 1."""
    for entry in value.values() if isinstance(value, Mapping) else [value]:
        if entry is True or entry is np.True_:
            raise SPDETypeError(_about(name, "is True, which would fix it at 1."), remedy)


def choice(name: str, value: object, options: tuple[str | None, ...]) -> None:
    """Refuse a value that is not one of the options."""
    # The type comes first, because `in` would compare an array element by element.
    if not isinstance(value, str | None) or value not in options:
        raise SPDEValueError(
            _about(name, f"is {value!r}."), f"Choose from {', '.join(map(repr, options))}."
        )


def by_variable(
    argument: str, value: Mapping[str, T] | T, names: tuple[str, ...], default: T
) -> dict[str, T]:
    """Each variable's setting, from one setting for all of them or a mapping for some."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for key in value:
        if key not in names:
            raise SPDEKeyError(
                _about(argument, f"names {key!r}, which is not among {list(names)}."), names=[key]
            )
    return {name: value.get(name, default) for name in names}
