"""Which of a target's locations a map shows."""

from numbers import Real
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.inputs.inputs import Inputs
from xspde.inputs.space.locations import Locations
from xspde.inputs.targets.finding import Target
from xspde.mesh import sphere

if TYPE_CHECKING:
    from xspde.inputs.regions.shapes import Shapes

Mask: TypeAlias = "float | Literal['sampled', False] | Shapes"


def is_sampled(mask: "Mask | None") -> bool:
    return isinstance(mask, str) and mask == "sampled"


def unmasked(inputs: Inputs, target: Target, mask: "Mask | None") -> dict[int, Array]:
    """(locations,) for each of the target's variables: whether the mask leaves each in view."""
    where = target.where
    if mask is None or mask is False:
        return dict.fromkeys(target.variables, np.ones(len(where.raw), bool))
    if is_sampled(mask):
        # This mask cannot be a slip, so a target that lies wholly outside it is no error.
        shown = _at_locations(where, inputs.sampled_area.holds(where.points))
        return dict.fromkeys(target.variables, shown)
    if isinstance(mask, str | bool) or (isinstance(mask, Real) and not float(mask) > 0):
        raise SPDEValueError(
            f"mask is {mask!r}.", "Give 'sampled', a positive distance from the data, or a polygon."
        )
    if isinstance(mask, Real):
        inside = {j: _distance(inputs, j, where) <= float(mask) for j in target.variables}
    else:
        from xspde.inputs.regions.shapes import Polygons  # only now, because it loads shapely

        held = Polygons(mask, inputs, "mask").hold(where.raw[where.valid])
        inside = dict.fromkeys(target.variables, held)
    if not all(held.any() for held in inside.values()):
        raise SPDEValueError(
            f"mask hides the whole map, which has {where.describe()}.",
            f"Give a distance in {where.unit or 'the unit of the coordinates'}, or polygons in "
            "the data's coordinates.",
        )
    return {j: _at_locations(where, held) for j, held in inside.items()}


def _distance(inputs: Inputs, j: int, where: Locations) -> Array:
    """The distance from each valid location to the nearest site of variable j."""
    chord = KDTree(inputs.data.points[inputs.data.present[:, j]]).query(where.points)[0]
    return sphere.arc(chord) if where.spherical else chord


def _at_locations(where: Locations, at_valid: Array) -> Array:
    shown = np.zeros(len(where.raw), bool)
    shown[where.valid] = at_valid
    return shown
