"""The coordinate reference system that a Dataset declares, and the way from one to another.

A CRS is recognised and passed on without pyproj. Only comparing two that are spelt differently,
and transforming between them, need it.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from types import ModuleType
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
_GEOGRAPHIC_TEXT = re.compile(r"\s*(GEOG(CS|CRS)|(\+init=)?EPSG:4326$|OGC:CRS84)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class CRS:
    """A declaration: a CF grid mapping under its variable's `name`, or else an attribute `crs`."""

    name: str | None
    attrs: dict[Hashable, object]
    assumed: bool = False  # for longitudes and latitudes that declare nothing

    @cached_property
    def parsed(self) -> "pyproj.CRS | None":
        """The CRS as pyproj has it, or None if that is not installed or does not understand it."""
        if find_spec("pyproj") is None:
            return None
        import pyproj

        try:
            if self.text is None:
                return pyproj.CRS.from_cf(self.attrs)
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

    @cached_property
    def geographic(self) -> bool:
        """Whether the coordinates are degrees."""
        if self.attrs.get("grid_mapping_name") == "latitude_longitude":
            return True
        if self.text is not None and _GEOGRAPHIC_TEXT.match(self.text):
            return True
        return self.parsed is not None and self.parsed.is_geographic

    @property
    def rotated(self) -> bool:
        """Whether the degrees are about another pole than the Earth's."""
        return self.attrs.get("grid_mapping_name") == "rotated_latitude_longitude"

    @property
    def unit(self) -> str | None:
        """The unit of the coordinates, if it is known."""
        if self.geographic:
            return "degree"
        # Rasters without a place on the Earth get a local system, whose metres mean nothing.
        if self.parsed is None or not self.parsed.is_projected:
            return None
        axis = self.parsed.axis_info[0]
        name = units.spelling(axis.unit_name)
        if name in ("m", "km", "ft", "US_survey_foot"):
            return name
        return f"{axis.unit_conversion_factor!r} m"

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
        """This projection for coordinates in another unit, as CF allows and GeoTIFF does not."""
        try:
            same = units.conversion(unit, self.unit) == 1
        except units.UnitMismatchError:
            return self
        if same:
            return self
        metres = units.conversion(unit, "m")
        source = self if self.text is not None else self._with_origin_in_metres(metres)
        definition = _pyproj().CRS(source.understood()).to_2d().to_json_dict()
        projected = definition.get("source_crs", definition)  # inside a shift of the datum
        for axis in projected["coordinate_system"]["axis"]:
            axis["unit"] = {"type": "LinearUnit", "name": unit, "conversion_factor": metres}
        projected.pop("id", None)
        wkt = _pyproj().CRS.from_json_dict(definition).to_wkt()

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
        both_on_earth = self.geographic and other.geographic and not (self.rotated or other.rotated)
        if both_on_earth and (self.assumed or other.assumed):
            return True
        if self.text is not None and self.text == other.text:
            return True
        if self.text is None and repr(self.attrs) == repr(other.attrs):
            return True
        return self.understood().equals(other.understood(), ignore_axis_order=True)

    def transform(self, xy: Array, target: "CRS") -> Array:
        """Positions (n, 2), east first, in another CRS. They are NaN where it does not reach."""
        transformer = _pyproj().Transformer.from_crs(
            self.understood(), target.understood(), always_xy=True
        )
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
        _pyproj()
        if self.parsed is None:
            raise SPDEValueError(
                f"The CRS in {self.name!r} is not understood, so positions cannot be moved to or "
                "from it.",
                Phrase("Declare it anew", Code(", as with ds.rio.write_crs('EPSG:32633')"), "."),
                names=[] if self.name is None else [self.name],
            )
        return self.parsed


LONGITUDE_LATITUDE = CRS(None, {"crs": "EPSG:4326"}, assumed=True)


def declared(ds: xr.Dataset, variable: str | None) -> CRS | None:
    """The CRS that a variable names, or else the one that its Dataset has."""
    owners = [] if variable is None else [ds.variables[variable]]
    owners += [ds.variables[name] for name in ds.data_vars]
    for owner in owners:
        # CF's long form is "crs: x y".
        reference = str(owner.attrs.get("grid_mapping", owner.encoding.get("grid_mapping", "")))
        name = reference.split(":")[0]
        if name in ds.variables and is_grid_mapping(ds.variables[name]):
            return CRS(name, dict(ds.variables[name].attrs))
        if "crs" in owner.attrs and (crs := _from_attribute(owner.attrs["crs"])) is not None:
            return crs
    for key, candidate in ds.variables.items():
        if is_grid_mapping(candidate):
            return CRS(str(key), dict(candidate.attrs))
    return _from_attribute(ds.attrs["crs"]) if "crs" in ds.attrs else None


def is_grid_mapping(variable: xr.Variable) -> bool:
    return variable.size == 1 and any(key in variable.attrs for key in _DEFINING_ATTRS)


def _from_attribute(value: object) -> CRS | None:
    """The CRS in an attribute `crs`. That is free text, so it counts only if it is understood."""
    if str(value) == LONGITUDE_LATITUDE.attrs["crs"]:
        return LONGITUDE_LATITUDE
    crs = CRS(None, {"crs": str(value)})
    return crs if crs.geographic or crs.parsed is not None else None


def from_user(crs: CRSLike) -> CRS:
    """A user's CRS as a grid mapping."""
    pyproj = _pyproj()
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise SPDEValueError(
            f"crs is {crs!r}, which is no known coordinate system.",
            "Give one such as 'EPSG:32633'.",
        ) from None
    return CRS(_USUAL_NAME, {**parsed.to_cf(), "spatial_ref": parsed.to_wkt()})


def _pyproj() -> ModuleType:
    try:
        import pyproj
    except ImportError:
        raise ImportError(
            "Reading or changing a coordinate system needs pyproj. Install the extra xspde[geo]."
        ) from None
    return pyproj
