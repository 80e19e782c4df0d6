"""What a figure needs to know of the data that lie under one variable's map."""

from collections.abc import Callable
from dataclasses import dataclass

import xarray as xr

from xspde.common import Array

MOST_STATIONS = 3000  # more dots would hide the map


@dataclass(frozen=True, eq=False)
class Overlay:
    axes: tuple[str, ...]  # the map's coordinates, east first: two, or one for a transect
    spherical: bool  # whether those are longitude and latitude
    in_fitted_system: bool  # whether they have the model's lengths and directions
    shown: xr.Variable  # which of the map's locations are of the replicate that is drawn
    visible: xr.Variable  # and which of those no mask hides
    replicate: str  # its description, or empty if there is only one
    layer: str  # that of any depth
    sites: Array  # (n, d), in the map's coordinates
    values: Array  # (n,), with no gaps
    side: Array  # (n,): 1 for an upper limit, −1 for a lower one, and otherwise 0
    is_outlier: Array  # (n,)
    is_set_aside: Array  # (n,)
    scattered: bool  # whether the sites are stations, not the cells of a grid
    outlines: Array  # (·, 2): the corners of any polygons of the data, with NaN after each
    # From true longitudes and latitudes (n, 2) to the map's, which may be about another pole.
    from_lonlat: Callable[[Array], Array] | None = None

    @property
    def has_dots(self) -> bool:
        return self.scattered and len(self.values) <= MOST_STATIONS
