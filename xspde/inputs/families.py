"""The arguments `family`, `exposure`, `trials` and `censored`, and the variables that they name."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Argument, Code, Phrase, SPDETypeError, SPDEValueError
from xspde.common.types import Companions, Families
from xspde.inputs.forms import limits
from xspde.model import arguments
from xspde.model.families import FAMILIES
from xspde.model.families.base import LinkFamily

ZEROS = "zeros"  # in `censored`
SIZE_LINKS = {"exposure": "log", "trials": "logit"}  # the link of the families that take each


def parse_families(family: Families | None, names: tuple[str, ...]) -> dict[str, str]:
    """The family of each variable that is not Gaussian."""
    given = "gaussian" if family is None else family
    families: dict[str, str] = arguments.by_variable("family", given, names, "gaussian")
    for kind in families.values():
        arguments.choice("family", kind, tuple(FAMILIES))
    return {name: kind for name, kind in families.items() if kind != "gaussian"}


def named_in(argument: str, given: Companions | None) -> list[str]:
    """The variables that an argument such as `error` names."""
    columns = list(given.values()) if isinstance(given, Mapping) else [given]
    if not all(isinstance(column, str | None) for column in columns):
        raise SPDETypeError(
            f"{argument} is {given!r}.", "Map each variable to the name of another in the Dataset."
        )
    return [column for column in columns if column is not None]


def companions(argument: str, given: Companions | None, names: tuple[str, ...]) -> dict[str, str]:
    """The name that an argument such as `error` gives to each variable that has one."""
    columns: dict[str, str | None] = arguments.by_variable(argument, given, names, None)
    return {name: column for name, column in columns.items() if column is not None}


def parse_sizes(
    argument: str, given: Companions | None, names: tuple[str, ...], families: Mapping[str, str]
) -> dict[str, str]:
    """Each variable's exposure or trials. One name goes to all whose families take it, if any."""
    if isinstance(given, str):
        suited = [
            name for name in families if FAMILIES[families[name]].link == SIZE_LINKS[argument]
        ]
        return dict.fromkeys(suited or names, given)
    return companions(argument, given, names)


def parse_censoring(
    ds: xr.Dataset, given: Companions | None, names: tuple[str, ...]
) -> tuple[dict[str, str], list[str]]:
    """The name of each variable's flags, and the variables whose zeros count as censored.

    A variable that is not mentioned has the flags that `read_stations` would have left.
    """
    wishes: dict[str, str | None] = arguments.by_variable("censored", given or {}, names, "")
    zeros = [name for name in names if wishes[name] == ZEROS and ZEROS not in ds.variables]
    flags = {}
    for name, wish in wishes.items():
        column = limits.default_flags(ds, name) if wish == "" or name in zeros else wish
        if column is not None:
            flags[name] = column
    unflagged = [name for name, wish in wishes.items() if wish == "" and name not in flags]
    limits.warn_of_stray_flags(ds, unflagged, flags.values())
    return flags, zeros


def check_flags(name: str, column: str, side: Array) -> None:
    wrong = side[~np.isin(side, (-1, 0, 1))]
    if wrong.size:
        raise SPDEValueError(
            f"{column!r}, which marks the limits of {name!r}, has {wrong.size} other value(s) "
            f"than 1 (an upper limit), −1 (a lower one) and 0, such as {wrong[0]:g}.",
            Phrase(
                "Mend them",
                Code(f", or pass censored={{{name!r}: None}} if it means something else"),
                ".",
            ),
            names=[column, name],
        )


def check_sizes(subject: str, column: str, size: Array, *, whole: bool) -> None:
    """Refuse impossible exposures or trials. `subject` is what the message calls their `column`."""
    wrong = size[~(size > 0) | ((size % 1 != 0) & whole)]
    if wrong.size:
        raise SPDEValueError(
            f"{subject} must be a positive {'whole ' if whole else ''}number, and at {wrong.size} "
            f"value(s) is not, such as {wrong[0]:g}.",
            "Mend them, or drop those rows.",
            names=[column],
        )


def check_possible(name: str, family: LinkFamily, y: Array, size: Array) -> None:
    for mask, reason, remedy in family.impossible(y, size):
        if mask.any():
            first = np.flatnonzero(mask)[0]
            example = f"{y[first]:g}"
            if family.link == "logit":
                example += f" out of {size[first]:g}"
            raise SPDEValueError(
                Phrase(
                    f"{name!r} has {mask.sum()} value(s) that are {reason}, such as {example}, "
                    "which ",
                    Argument("family", family.name),
                    " cannot have.",
                ),
                remedy,
                names=[name],
            )
