"""The coordinate reference system that a Dataset declares, as pyproj understands it.

Plain longitudes and latitudes, and coordinates that declare no system, never load pyproj.
"""

import math
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import xarray as xr

from xspde.common import Array, units
from xspde.common.messages import Code, Phrase, SPDEValueError

if TYPE_CHECKING:
    import pyproj

# Whatever pyproj takes for one, such as "EPSG:32633", 4326 or WKT.
CRSLike: TypeAlias = Union[str, int, "pyproj.CRS"]

_USUAL_NAME = "spatial_ref"  # of a grid mapping, in rioxarray
_ORIGIN_ATTRS = {"false_easting", "false_northing"}
_FARTHEST_ORIGIN = 1e8  # m
_DEFINING_ATTRS = ("crs_wkt", "spatial_ref", "grid_mapping_name", "epsg_code", "proj4_params")
_WGS84 = "EPSG:4326"
_LONG_FORM = re.compile(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)")  # as in "osgb: x y wgs: lat lon"
_ROUNDING = 1e-12

DEGREES_IN = {"degree": 1.0, "grad": 0.9, "radian": math.degrees(1)}
_ANGLES = {"grad": r"grad(e|ian)?s?|gons?", "radian": r"rad(ians?)?"}


@dataclass(frozen=True, eq=False)
class CRS:
    """A declaration: a CF grid mapping under its variable's `name`, or else an attribute `crs`."""

    name: str | None
    attrs: dict[Hashable, object]
    assumed: bool = False  # for longitudes and latitudes that declare nothing

    @cached_property
    def parsed(self) -> "pyproj.CRS | None":
        """The CRS as pyproj has it, or None if that does not understand it."""
        import pyproj

        try:
            if self.text is None:
                # The subclasses that from_cf gives fail in to_2d.
                return pyproj.CRS(pyproj.CRS.from_cf(self.attrs).to_wkt())
            return pyproj.CRS.from_user_input(self.text.removeprefix("+init="))
        except (pyproj.exceptions.CRSError, KeyError):
            return None

    @property
    def text(self) -> str | None:
        """The definition as one string, or None if there are only CF's separate parameters."""
        for key in ("crs_wkt", "spatial_ref", "crs", "epsg_code", "proj4_params"):
            if key in self.attrs:
                return str(self.attrs[key])
        return None

    @property
    def _is_wgs84(self) -> bool:
        return self.text == _WGS84

    @cached_property
    def geographic(self) -> bool:
        """Whether the coordinates are angles."""
        if self._is_wgs84 or self.parsed is None:
            return self._is_wgs84 or "latitude_longitude" in str(
                self.attrs.get("grid_mapping_name")
            )
        return bool(self.parsed.is_geographic)

    @cached_property
    def projected(self) -> bool:
        """Whether the coordinates are lengths on a map of the Earth."""
        return not self.geographic and self.parsed is not None and self.parsed.is_projected

    @cached_property
    def rotated(self) -> bool:
        """Whether the angles are about another pole than the Earth's."""
        if self._is_wgs84 or self.parsed is None:
            return self.attrs.get("grid_mapping_name") == "rotated_latitude_longitude"
        return self.geographic and bool(self._horizontal.is_derived)

    @cached_property
    def _horizontal(self) -> "pyproj.CRS":
        """The CRS without its vertical part, and without any shift to another datum."""
        flat = self.understood().to_2d()
        return flat.source_crs if flat.is_bound and flat.source_crs is not None else flat

    @cached_property
    def geodetic(self) -> "CRS":
        """The true longitudes and latitudes, in degrees, from which this CRS is derived."""
        import pyproj

        flat, own = self.understood().to_2d(), self._horizontal
        base = own.source_crs if own.is_derived else own
        if flat.is_bound:
            base = pyproj.crs.BoundCRS(base, flat.target_crs, flat.coordinate_operation)
        return from_user(base or own).in_unit("degree")

    @cached_property
    def central_meridian(self) -> float:
        """A projection's middle, in degrees of `geodetic`. If it is cut, then opposite that."""
        conversion = self._horizontal.coordinate_operation
        for parameter in [] if conversion is None else conversion.params:
            if parameter.name.lower().startswith(("longitude", "lon_0")):
                return round(math.degrees(parameter.value * parameter.unit_conversion_factor), 11)
        return 0.0

    @property
    def vertical(self) -> tuple[str | None, bool | None]:
        """The unit of its vertical axis and whether that points up, if it has one."""
        for axis in [] if self._is_wgs84 or self.parsed is None else self.parsed.axis_info:
            if axis.direction in ("up", "down"):
                return _length(axis.unit_name, axis.unit_conversion_factor), axis.direction == "up"
        return None, None

    @cached_property
    def unit(self) -> str | None:
        """The unit of the horizontal coordinates, if it is known."""
        if self._is_wgs84 or self.parsed is None:
            return "degree" if self.geographic else None
        axis = self.parsed.axis_info[0]
        if self.geographic:
            degrees = math.degrees(axis.unit_conversion_factor)
            return min(DEGREES_IN, key=lambda name: abs(DEGREES_IN[name] - degrees))
        # Rasters without a place on the Earth get a local system, whose metres mean nothing.
        return _length(axis.unit_name, axis.unit_conversion_factor) if self.projected else None

    @property
    def reference(self) -> dict[str, str]:
        """The attribute by which a variable says that it is in this CRS."""
        if self.name is None:
            return {"crs": str(self.attrs["crs"])}
        return {"grid_mapping": self.name}

    @property
    def coordinates(self) -> dict[Hashable, xr.Variable]:
        """The variable that `reference` names, if any.

        It leaves out GDAL's `GeoTransform`, which goes stale when a raster is cut or regridded.
        """
        if self.name is None:
            return {}
        attrs = {key: value for key, value in self.attrs.items() if key != "GeoTransform"}
        return {self.name: xr.Variable((), 0, attrs)}

    def in_unit(self, unit: str | None) -> "CRS":
        """This CRS for coordinates in another unit, as CF allows and GeoTIFF does not."""
        if self.geographic and unit not in DEGREES_IN:
            return self
        try:
            factor = unit_factor(unit, self.unit)
        except units.UnitMismatchError:
            return self
        if self._is_wgs84 or self.parsed is None or math.isclose(factor, 1, rel_tol=_ROUNDING):
            return self
        import pyproj

        if self.geographic:
            source, kind, size = self, "AngularUnit", unit_factor(unit, "radian")
        else:
            kind, size = "LinearUnit", units.conversion(unit, "m")
            source = self if self.text is not None else self._with_origin_in_metres(size)
        definition = source.understood().to_2d().to_json_dict()
        horizontal = definition.get("source_crs", definition)  # inside a shift of the datum
        for axis in horizontal["coordinate_system"]["axis"]:
            axis["unit"] = {"type": kind, "name": unit, "conversion_factor": size}
        horizontal.pop("id", None)
        wkt = pyproj.CRS.from_json_dict(definition).to_wkt()

        attrs = source.understood().to_cf() | {"crs_wkt": wkt, "spatial_ref": wkt}
        for key in attrs.keys() & _ORIGIN_ATTRS:
            attrs[key] *= units.conversion(source.unit, unit)
        return CRS(self.name or _USUAL_NAME, attrs)

    def _with_origin_in_metres(self, metres: float) -> "CRS":
        """This CRS with its false origin in metres, as pyproj wants, and not in the unit, as CF."""
        origin = {
            key: float(np.ravel(np.array(self.attrs[key]))[0])
            for key in _ORIGIN_ATTRS
            if key in self.attrs
        }
        if any(abs(value) * metres > _FARTHEST_ORIGIN for value in origin.values()):
            return self  # the file has it in metres after all
        return CRS(self.name, self.attrs | {key: value * metres for key, value in origin.items()})

    def describe(self) -> str:
        return repr(self.name) if self.parsed is None else self.parsed.name

    def same_as(self, other: "CRS") -> bool:
        if self.text is not None and self.text == other.text:
            return True
        if self.text is None and repr(self.attrs) == repr(other.attrs):
            return True
        return self.understood().equals(other.understood(), ignore_axis_order=True)

    def transform(self, xy: Array, target: "CRS") -> Array:
        """Positions (n, 2), east first, in another CRS. They are NaN where it does not reach."""
        transformer = _transformer(self.understood(), target.understood())
        moved = np.column_stack(transformer.transform(xy[:, 0].copy(), xy[:, 1].copy()))
        return np.where(np.isfinite(moved), moved, np.nan)

    def is_for(self, xy: Array, margin: float = 0.0) -> bool:
        """Whether a position is within `margin` degrees of its area of use, or it names none."""
        area = None if self.parsed is None else self.parsed.area_of_use
        if area is None:
            return True
        longitude, latitude = self.transform(xy[None], LONGITUDE_LATITUDE)[0]
        width = (area.east - area.west) % 360 or 360
        along = (longitude - area.west + margin) % 360 <= width + 2 * margin
        return bool(along and area.south - margin <= latitude <= area.north + margin)

    def understood(self) -> "pyproj.CRS":
        """The CRS as pyproj has it. If there is none, an error says why."""
        if self.parsed is None:
            raise SPDEValueError(
                f"The CRS in {self.name!r} is not understood, so positions cannot be moved to or "
                "from it.",
                Phrase("Declare it anew", Code(", as with ds.rio.write_crs('EPSG:32633')"), "."),
                names=[] if self.name is None else [self.name],
            )
        return self.parsed


LONGITUDE_LATITUDE = CRS(None, {"crs": _WGS84}, assumed=True)


@lru_cache(maxsize=32)
def _transformer(source: "pyproj.CRS", target: "pyproj.CRS") -> "pyproj.Transformer":
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def _length(name: str, metres: float) -> str:
    usual = units.spelling(name)
    return usual if usual in ("m", "km", "ft", "US_survey_foot") else f"{metres!r} m"


def unit_name(unit: object) -> str | None:
    """A coordinate's `units` in our spelling, in which an angle's is one of `DEGREES_IN`."""
    for name, pattern in _ANGLES.items():
        if re.fullmatch(pattern, str(unit).strip().lower()):
            return name
    return units.spelling(unit)


def unit_factor(source: str | None, target: str | None) -> float:
    """The factor between two units of angle, or between two of length."""
    if source in DEGREES_IN and target in DEGREES_IN:
        return DEGREES_IN[source] / DEGREES_IN[target]
    return units.conversion(source, target)


def declared(ds: xr.Dataset, variable: str | None, names: Collection[Hashable] = ()) -> CRS | None:
    """The CRS that a variable names, or else the one that its Dataset has.

    Of several, it is the one for the coordinates `names`, or else the one for the grid's axes.
    """
    for owner in _owners(ds, variable):
        mappings = _mappings(ds, owner)
        if mappings:
            systems = {key: CRS(key, dict(ds.variables[key].attrs)) for key in mappings}
            for wanted in (names, owner.dims):
                for key, coordinates in mappings.items():
                    if not set(coordinates).isdisjoint(wanted):
                        return systems[key]
            # Longitudes and latitudes can do without theirs, and a projection's axes cannot.
            return min(systems.values(), key=lambda crs: len(systems) > 1 and crs.geographic)
        if "crs" in owner.attrs and (crs := _from_attribute(owner.attrs["crs"])) is not None:
            return crs
    for name, candidate in ds.variables.items():
        if is_grid_mapping(candidate):
            return CRS(str(name), dict(candidate.attrs))
    return _from_attribute(ds.attrs["crs"]) if "crs" in ds.attrs else None


def declaration(
    ds: xr.Dataset, variable: str
) -> tuple[dict[Hashable, xr.Variable], dict[str, str]]:
    """The grid mappings and the attribute with which a copy of a variable declares what it does."""
    mappings = next(filter(None, (_mappings(ds, owner) for owner in _owners(ds, variable))), {})
    if len(mappings) < 2:
        crs = declared(ds, variable)
        return ({}, {}) if crs is None else (crs.coordinates, crs.reference)
    coords: dict[Hashable, xr.Variable] = {}
    for key in mappings:
        coords |= CRS(key, dict(ds.variables[key].attrs)).coordinates
    long_form = " ".join(f"{key}: {' '.join(names)}" for key, names in mappings.items())
    return coords, {"grid_mapping": long_form}


def _owners(ds: xr.Dataset, variable: str | None) -> list[xr.Variable]:
    """The variables whose declaration counts, in the order in which it does."""
    return [ds.variables[name] for name in [variable, *ds.data_vars] if name is not None]


def _mappings(ds: xr.Dataset, owner: xr.Variable) -> dict[str, list[str]]:
    """The grid mappings that a variable names, each with the coordinates that it is said of."""
    text = str(owner.attrs.get("grid_mapping", owner.encoding.get("grid_mapping", "")))
    named = _LONG_FORM.findall(re.sub(r"\s*:\s*", ": ", text)) or [(text.strip(), "")]
    return {
        key: names.split()
        for key, names in named
        if key in ds.variables and is_grid_mapping(ds.variables[key])
    }


def is_grid_mapping(variable: xr.Variable) -> bool:
    return variable.size == 1 and any(key in variable.attrs for key in _DEFINING_ATTRS)


def _from_attribute(value: object) -> CRS | None:
    """The CRS in an attribute `crs`. That is free text, so it counts only if it is understood."""
    if str(value) == _WGS84:
        return LONGITUDE_LATITUDE
    crs = CRS(None, {"crs": str(value)})
    return crs if crs.parsed is not None else None


def from_user(crs: CRSLike) -> CRS:
    """A user's CRS as a grid mapping."""
    import pyproj

    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise SPDEValueError(
            f"crs is {crs!r}, which is no known coordinate system.",
            "Give one such as 'EPSG:32633'.",
        ) from None
    return CRS(_USUAL_NAME, {**parsed.to_cf(), "spatial_ref": parsed.to_wkt()})
