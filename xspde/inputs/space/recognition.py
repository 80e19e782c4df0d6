"""Which of a Dataset's variables are the coordinates, and whether they are on the sphere."""

from collections.abc import Hashable
from typing import NamedTuple, cast

import xarray as xr

from xspde.common.messages import Argument, Code, Phrase, SPDEKeyError, SPDEValueError
from xspde.common.types import Geometry, Names
from xspde.inputs.space import conventions
from xspde.inputs.space.crs import CRS, DEGREES_IN, unit_name

_DEGREES = ("longitude", "latitude")
_ADVICE = Phrase("Name them with ", Argument("coords", ("a", "b")), ".")


class NotFoundError(SPDEValueError):
    """There are no coordinates of the kind that is needed."""


class Axes(NamedTuple):
    """The names of the coordinates. On the sphere they are the longitude's, then the latitude's."""

    names: tuple[str, ...]
    spherical: bool


def named(ds: xr.Dataset, coords: Names, geometry: Geometry | None, crs: CRS | None) -> Axes:
    """Check the coordinates that a user named, and tell their geometry unless that is given."""
    names = (coords,) if isinstance(coords, str) else tuple(coords)
    if len(set(names)) != len(names) or not 1 <= len(names) <= 3:
        raise SPDEValueError(f"coords is {coords!r}.", "Give one, two or three different names.")
    for name in names:
        if name not in ds.variables:
            raise SPDEKeyError(
                f"coords names {name!r}, but the Dataset has {list(ds.variables)}.", names=[name]
            )

    roles = [_geographic_role(ds, name) for name in names]
    if len(names) == 2 and not any(roles) and declared_degrees(ds, names, crs):
        roles = [_DEGREES[k] for k in axis_order(ds, names)]
    looks_planar = len(names) == 1 or not any(roles)
    if geometry == "plane" or (geometry is None and looks_planar):
        return Axes(names, spherical=False)

    mixed_with_lengths = geometry is None and None in roles
    role_repeats = roles.count("longitude") > 1 or roles.count("latitude") > 1
    if len(names) != 2 or mixed_with_lengths or role_repeats:
        raise SPDEValueError(
            f"coords {list(names)} are neither a longitude and a latitude nor all lengths.",
            Phrase(
                "Convert them to one unit of length and use ",
                Argument("geometry", "plane"),
                ", or give longitude and latitude with ",
                Argument("geometry", "sphere"),
                ".",
            ),
            names=names,
        )
    east, north = axis_order(ds, names)
    return Axes((names[east], names[north]), spherical=True)


def _geographic_role(ds: xr.Dataset, name: str) -> str | None:
    for role in _DEGREES:
        if conventions.could_be(role, name, ds[name].attrs):
            return role
    return None


def axis_order(ds: xr.Dataset, names: tuple[str, ...]) -> tuple[int, ...]:
    """Which of the coordinates run east, north and up. Those that do not say keep their order."""
    count = len(names)
    said = [conventions.direction(name, ds[name].attrs) for name in names]
    known = [own for own in said if own is not None]
    if len(set(known)) < len(known) or any(own >= count for own in known):
        return tuple(range(count))
    left = (own for own in range(count) if own not in known)
    said = [next(left) if own is None else own for own in said]
    return tuple(said.index(own) for own in range(count))


def is_section(ds: xr.Dataset, names: tuple[str, ...]) -> bool:
    """Whether two coordinates span a vertical plane, of which a CRS says nothing."""
    return len(names) == 2 and any(conventions.direction(n, ds[n].attrs) == 2 for n in names)


def declared_degrees(ds: xr.Dataset, names: tuple[str, ...], crs: CRS | None) -> bool:
    """Whether a geographic CRS makes angles of two coordinates, as of a GeoTIFF's x and y."""
    if crs is None or not crs.geographic or len(names) != 2 or is_section(ds, names):
        return False
    for name in names:
        is_angle = unit_name(ds[name].attrs.get("units")) in (None, *DEGREES_IN)
        if not is_angle or _geographic_role(ds, name):
            return False
    # Beside a longitude, the CRS is that one's, and x is something else.
    return crs.rotated or not any(
        conventions.rank("longitude", name, other.attrs, name in ds.coords) is not None
        for name, other in ds.variables.items()
    )


def recognise(
    ds: xr.Dataset,
    geometry: Geometry | None,
    variable: str | None,
    dim: int | None,
    crs: CRS | None,
) -> Axes:
    """The coordinates of `variable`, or of the Dataset, by convention. `dim` is that of a model."""
    usable = _usable_names(ds, variable)
    candidates = {role: _surest(ds, usable, role) for role in conventions.ROLES}
    candidates["y"] = _in_the_case_of(candidates["x"], candidates["y"])
    present = {role for role, names in candidates.items() if names}
    degrees, lengths = (_evidence(ds, candidates, pair) for pair in (_DEGREES, ("x", "y")))
    has_degrees, has_lengths = degrees >= max(lengths, 1), lengths >= max(degrees, 1)

    def pick(*roles: str) -> tuple[str, ...]:
        return tuple(_only_one(ds, role, candidates[role]) for role in roles)

    if has_lengths and dim == 3 and "z" in present:
        return Axes(pick("x", "y", "z"), spherical=False)
    if has_degrees and not (has_lengths and geometry == "plane"):
        return Axes(pick("longitude", "latitude"), spherical=geometry != "plane")
    if has_lengths:
        names = pick("x", "y")
        if geometry is None:
            return Axes(names, spherical=declared_degrees(ds, names, crs))
        return Axes(names, spherical=geometry == "sphere")
    if {"grid_longitude", "grid_latitude"} <= present:
        return Axes(pick("grid_longitude", "grid_latitude"), spherical=geometry != "plane")
    # A lone x among the data variables more often means that y has a name we do not know.
    only_x = present - {"z"} == {"x"}
    if only_x and geometry != "sphere" and (dim == 1 or candidates["x"][0] in ds.coords):
        return Axes(pick("x"), spherical=False)

    shapes = [name for name in usable if conventions.is_geometry(ds.variables[name])]
    if shapes:
        raise NotFoundError(
            f"{shapes[0]!r} holds lines or polygons, and a location is a point.",
            Phrase(
                "Give each row one",
                Code(
                    ", as with table.set_geometry(table.representative_point()) in a GeoDataFrame"
                ),
                ".",
            ),
            names=shapes[:1],
        )
    subject = repr(variable) if variable else "the Dataset"
    raise NotFoundError(
        f"Found no coordinates for {subject} among {usable}: the usual names are lon and lat, x "
        "and y, or easting and northing.",
        _ADVICE,
        names=[variable] if variable else [],
    )


def _evidence(ds: xr.Dataset, candidates: dict[str, list[Hashable]], roles: tuple[str, ...]) -> int:
    """0 if one of the roles has no candidate, 1 if one has only a hint, and otherwise 2."""
    if not all(candidates[role] for role in roles):
        return 0
    ranks = [
        conventions.rank(role, name, ds.variables[name].attrs, name in ds.coords)
        for role in roles
        for name in candidates[role]
    ]
    return 1 if conventions.Rank.HINT in ranks else 2


def _usable_names(ds: xr.Dataset, variable: str | None) -> list[Hashable]:
    """The other variables that lie on the dimensions of `variable`, or all if that is None."""
    if variable is None:
        return list(ds.variables)
    dims = set(ds[variable].dims)
    return [
        name for name, other in ds.variables.items() if name != variable and set(other.dims) <= dims
    ]


def _surest(ds: xr.Dataset, names: list[Hashable], role: str) -> list[Hashable]:
    """The names that share the best evidence of playing a role."""
    ranks = {}
    for name in names:
        rank = conventions.rank(role, name, ds.variables[name].attrs, name in ds.coords)
        if rank is not None:
            ranks[name] = rank
    best = min(ranks.values(), default=None)
    return [name for name, rank in ranks.items() if rank == best]


def _in_the_case_of(eastings: list[Hashable], northings: list[Hashable]) -> list[Hashable]:
    """The northing, y or Y, that is written like the easting. Beside x and y, Y is yttrium."""
    if set(northings) == {"y", "Y"} and eastings in (["x"], ["X"]):
        return ["y" if eastings == ["x"] else "Y"]
    return northings


def _only_one(ds: xr.Dataset, role: str, candidates: list[Hashable]) -> str:
    """The first candidate, provided that any others hold the same values."""
    first, *others = candidates
    if not all(ds.variables[first].broadcast_equals(ds.variables[name]) for name in others):
        raise SPDEValueError(
            f"{candidates} could each be the {role}, and cannot be told apart.",
            _ADVICE,
            names=candidates,
        )
    return cast(str, first)  # xarray allows any hashable name, and we only ever use it as a key
