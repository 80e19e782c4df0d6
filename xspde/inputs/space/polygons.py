"""A GeoDataFrame's polygons in the coordinates of a fit."""

from typing import TYPE_CHECKING

import numpy as np
import shapely

from xspde.common import Array, units
from xspde.inputs.space.locations import Locations

if TYPE_CHECKING:
    import geopandas


def in_system_of(table: "geopandas.GeoDataFrame | geopandas.GeoSeries", where: Locations) -> Array:
    """One shape for each row. A CRS that only one of the two declares is taken to be of both."""
    if table.crs is None or where.crs is None:
        return np.array(table.geometry, object)
    shapes = np.array(table.geometry.to_crs(where.crs.understood()), object)
    factor = units.conversion(where.crs.unit, where.raw_unit)
    return np.asarray(shapely.transform(shapes, lambda coordinates: factor * coordinates))
