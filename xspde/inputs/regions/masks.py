"""Which of a target's locations a map shows."""

from numbers import Real
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.inputs.inputs import Inputs
from xspde.inputs.targets.finding import Target
from xspde.mesh import sphere

if TYPE_CHECKING:
    from xspde.inputs.regions.shapes import Shapes

Mask: TypeAlias = "float | Shapes"


def unmasked(inputs: Inputs, target: Target, j: int, mask: Mask) -> Array:
    """(locations,): those within a distance of a variable's sites, or inside some polygons."""
    where = target.where
    shown = np.zeros(len(where.raw), bool)
    if not isinstance(mask, Real):
        from xspde.inputs.regions.shapes import Polygons  # only now, because it loads shapely

        shown[where.valid] = Polygons(mask, inputs, "mask").hold(where.raw[where.valid])
    elif isinstance(mask, bool) or not float(mask) > 0:
        raise ValueError(f"mask is {mask!r}. Give a positive distance from the data, or a polygon.")
    else:
        distance = KDTree(inputs.data.points[inputs.data.present[:, j]]).query(where.points)[0]
        shown[where.valid] = (sphere.arc(distance) if where.spherical else distance) <= mask
    if not shown.any():
        raise ValueError(
            f"mask hides the whole map, which has {where.describe()}. Give a distance in "
            f"{where.unit or 'the unit of the coordinates'}, or polygons in the data's coordinates."
        )
    return shown
