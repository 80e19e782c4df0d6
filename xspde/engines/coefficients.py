"""The names of the arrays through which the parameters enter the likelihood."""

from typing import NamedTuple, TypeAlias

from xspde.common import Array


class Key(NamedTuple):
    """Names one of an engine's coefficients."""

    name: str
    scale: int | None = None  # None for what all the scales share


# The small arrays through which the parameters enter the likelihood. Derivatives have the same
# keys: a "sensitivity" is a derivative in the coefficients, and "tangents" are the coefficients'
# derivatives in the q parameters, which make a first axis.
Coefficients: TypeAlias = dict[Key, Array]

NUGGET = Key("nugget")  # (p, p); every engine has it
POWER = Key("power")  # (p,): of Box–Cox transforms, which move the data and not V
CONSTANTS = Key("constants")  # (p, 2): the families' own, which act through the pseudo-observations


def basis_key(number: int) -> Key:
    """Names the `BasisColumns.covariance` of a basis effect, which acts through the design."""
    return Key("basis", number)
