"""The rasters of a fit's covariates and weights, unless they are too large to store."""

from typing import NamedTuple

import xarray as xr

from xspde.common import warn
from xspde.common.messages import Code
from xspde.inputs.decoding import labels
from xspde.inputs.rasters.raster import Raster
from xspde.inputs.rasters.stack import Rasters
from xspde.inputs.space import crs, locations
from xspde.io.fits import data
from xspde.parameters.group import Stored

_MOST_CELLS = 25_000_000  # which take 200 MB, and must fit into memory when the file is opened


class Role(NamedTuple):
    prefix: str
    remedy: Code  # for rasters that are left out


COVARIATES = Role(
    "raster", Code("For a map from the opened fit, pass them again: fit.predict(rasters).")
)
WEIGHTS = Role("weights", Code("The opened fit maps, but cannot sum over areas. Coarsen them."))


def store(
    rasters: Rasters | None, role: Role
) -> tuple[dict[str, xr.Variable], list[Stored] | None]:
    """The arrays, and the entry of the record that lists them."""
    if rasters is None:
        return {}, None
    cells = sum(raster.array.size for raster in rasters.layers)
    if cells > _MOST_CELLS:
        warn(
            f"The rasters have {cells:,} cells, too many to store with the fit. Their values at "
            "the sites are stored.",
            role.remedy,
            names=rasters.names,
        )
        return {}, []
    arrays: dict[str, xr.Variable] = {}
    listings = []
    for number, raster in enumerate(rasters.layers):
        own, listing = data.store(_plain(raster), f"{role.prefix}_{number}_")
        arrays |= own
        listings.append(listing | {"coords": raster.coords, "outranks": raster.outranks})
    return arrays, listings


def restore(stored: xr.Dataset, listings: list[Stored] | None, role: Role) -> Rasters | None:
    if listings is None:
        return None
    layers = []
    for number, listing in enumerate(listings):
        ds = data.restore(stored, listing, f"{role.prefix}_{number}_")
        layers.append(
            Raster(str(next(iter(ds.data_vars))), ds, tuple(listing["coords"]), listing["outranks"])
        )
    return Rasters(tuple(layers))


def _plain(raster: Raster) -> xr.Dataset:
    """A raster decoded, with its CRS in the attributes that are stored."""
    ds, values = raster.dataset, raster.decoded(raster.array.variable)
    mappings, reference = crs.declaration(ds, raster.name)
    coords = labels.plain_coordinates(ds, ds.coords) | mappings
    coords |= {name: locations.decoded_coordinate(ds, name) for name in raster.corner.names}
    values.attrs |= reference
    return xr.Dataset({raster.name: values}, coords)
