"""A GeoDataFrame's polygons in the coordinates of a fit."""

from typing import TYPE_CHECKING

import numpy as np
import shapely

from xspde.common import Array, units
from xspde.inputs.space.locations import Locations

if TYPE_CHECKING:
    import geopandas


def in_system_of(table: "geopandas.GeoDataFrame | geopandas.GeoSeries", where: Locations) -> Array:
    """Each row's shape in the locations' CRS. A CRS that only one of the two has is of both."""
    if table.crs is None or where.crs is None:
        return np.array(table.geometry, object)
    shapes = np.array(table.geometry.to_crs(where.crs.understood()), object)
    factor = units.conversion(where.crs.unit, where.raw_unit)
    return np.asarray(shapely.transform(shapes, lambda coordinates: factor * coordinates))
