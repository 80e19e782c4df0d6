"""Signs that a target is not what its user means: other units, or a depth or time that is lost."""

import numpy as np
import xarray as xr

from xspde.common import Array, warn
from xspde.common.indexing import distinct, sample
from xspde.common.messages import Argument, Code, Message, Phrase, SPDEValueError
from xspde.inputs import roles
from xspde.inputs.averages.spans import Spans
from xspde.inputs.decoding import numbers, times
from xspde.inputs.forms.tables import UNNAMED
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import conventions
from xspde.inputs.space.locations import Locations

# A target is taken for a slip of units or axes if it lies further from the sites than both this
# many diagonals of their box and this many ranges.
_FAR_DIAGONALS = 3
_FAR_RANGES = {"plane": 20, "sphere": 5}
_DISTANCE_SAMPLE = 500  # points of the target by which that is judged

_BEYOND_DEPTHS = 0.1, 0.2  # of their span: as it is, and stretched
_LEAST_SITES = 10  # for their box to stand for a region
_SPECK = 0.02  # of the data's diagonal
_CORNER = 0.1  # of a side of the data's box


def check_distance(inputs: Inputs, where: Locations, longest_range: float) -> None:
    if not where.valid.any():
        return
    points = where.points[sample(len(where.points), _DISTANCE_SAMPLE)]
    if where.spherical:
        # A global map of regional data is a fair wish, but a planar one that large is a slip.
        nearest = where.points[np.argmax(where.points @ inputs.data.points[0])]
        distance = inputs.data.tree.query(np.vstack([points, nearest]))[0].min()
    else:
        distance = np.median(inputs.data.tree.query(points)[0])
    limit = max(_FAR_DIAGONALS * inputs.data.extent, _FAR_RANGES[where.geometry] * longest_range)
    if distance > limit:
        raise SPDEValueError(_compared("The target lies far outside the data.", inputs, where))
    # A long range puts that limit beyond any slip.
    sites = inputs.data.points
    if len(sites) >= _LEAST_SITES and _gap(where.points, sites) > inputs.data.extent > 0:
        cause = "The target lies wholly outside the data, so its map says little."
        warn(_compared(cause, inputs, where))


def _gap(points: Array, others: Array) -> float:
    """The distance between the boxes round two sets of points."""
    above, below = points.min(axis=0) - others.max(axis=0), others.min(axis=0) - points.max(axis=0)
    return float(np.linalg.norm(np.maximum(above, below).clip(0)))


def _compared(cause: str, inputs: Inputs, where: Locations) -> Message:
    """A message that goes on to give the extents of the target and of the data."""
    slip = "signs (west is negative)" if where.spherical else "units (km against m)"
    return Message(
        f"{cause} In the data's coordinates it has {where.describe()}, and the data have "
        f"{inputs.where.describe()}.",
        f"Check its {slip}, its CRS and the order of its axes.",
        names=where.names,
    )


def warn_of_speck(inputs: Inputs, where: Locations) -> None:
    """Warn of a target that may be in km beside data in metres, which would get a flat map."""
    if where.spherical or len(where.points) < 2:
        return
    low, high = inputs.data.points.min(axis=0), inputs.data.points.max(axis=0)
    size = float(np.linalg.norm(np.ptp(where.points, axis=0)))
    if not 0 < size < _SPECK * inputs.data.extent:
        return
    centre = where.points.mean(axis=0)
    margin = _CORNER * (high - low)
    in_corner = ((centre < low + margin) | (centre > high - margin)).all()
    enlarged = 1000 * centre
    fits_enlarged = ((enlarged > low - margin) & (enlarged < high + margin)).all()
    if in_corner or (fits_enlarged and 1000 * size < 2 * inputs.data.extent):
        warn(
            f"The target is a speck beside the extent of the data: it has {where.describe()}, and "
            f"the data have {inputs.where.describe()}.",
            Phrase(
                "If it is in other units, such as km against m, convert it",
                Code(", or give the coordinates of both the attribute 'units'"),
                ".",
            ),
            names=where.names,
        )


def warn_of_depths(inputs: Inputs, at: xr.Dataset, where: Locations) -> None:
    """Warn of a target's depths, at all of which a fit in two dimensions has the same value."""
    used = {*where.names, *inputs.names, *inputs.options.covariates}
    for axis in inputs.replicates.axes:
        used.update(str(name) for name in axis.coords)
    for name, variable in at.variables.items():
        if name in used or where.dim == 3 or inputs.options.depth or variable.size < 2:
            continue
        is_vertical = conventions.could_be_vertical(name, variable.attrs)
        if not (is_vertical and numbers.is_numeric(at[name])):
            continue
        if set(variable.dims) <= set(where.dims):
            # One height for each place is the ground's, and no third dimension.
            heights = where.flatten(at[name], {})[where.valid].astype(float)
            places = len(distinct(where.points)[0])
            differs = len(distinct(np.hstack([where.points, np.nan_to_num(heights)]))[0]) > places
        else:
            differs = name in at.dims
        if differs:
            warn(
                f"The target's {name!r} is ignored, because the fit is in "
                f"{list(inputs.where.names)} alone.",
                Phrase("For a map of each depth, fit with ", Argument("depth", name), "."),
                names=[name],
            )


def check_depths(inputs: Inputs, at: xr.Dataset, spans: Spans) -> None:
    """Refuse a target's intervals that are upside down, and warn of depths far from the data's."""
    axis, intervals = inputs.depth_axis, spans.intervals
    assert axis is not None and intervals is not None
    ends = [at.variables[name] for name in spans.depth_names]
    if ends[0].dims and ends[-1].dims and set(ends[0].dims).isdisjoint(ends[-1].dims):
        raise SPDEValueError(
            f"The target's {list(spans.depth_names)} lie on different dimensions, so they make no "
            "layers.",
            Code("Put both on one, as in top=('layer', [0, 5]), bottom=('layer', [5, 15])."),
            names=spans.depth_names,
        )
    if axis.unit is None and (unit := ends[0].attrs.get("units")):
        warn(
            f"The target's depths are in {unit!r}, and the data's declare no unit, so nothing is "
            "converted.",
            "Give the data's depths their units, or give the target's in the same one.",
            names=spans.depth_names,
        )
    spans.check_depths(at, spans.is_known, axis.is_downward)
    depths, (low, high) = np.array(intervals)[:, spans.is_known], axis.span
    # Where the layers are thin, a short way beyond them is far on the stretched axis.
    shares = (depths - low) / (high - low), axis.along(depths)
    if any(
        (abs(own - 0.5) > 0.5 + most).any()
        for own, most in zip(shares, _BEYOND_DEPTHS, strict=True)
    ):
        warn(
            f"The target's depths run from {depths.min():g} to {depths.max():g}, and the data's "
            f"only from {low:g} to {high:g}. Beyond those, the map is a guess.",
            "Check their unit and their sign.",
            names=spans.depth_names,
        )


def warn_of_other_times(inputs: Inputs, at: xr.Dataset) -> None:
    """Warn of a target's other times, under which a fit of one time would give its one map."""
    for name, time in inputs.dataset.variables.items():
        if time.ndim > 0 or name not in at.variables or not roles.is_time_like(name, time):
            continue
        known, asked = times.as_index(time), times.as_index(at.variables[name]).dropna().unique()
        if (times.positions(known, asked, scalar=at[name].ndim == 0) < 0).any():
            warn(
                f"The fit is of the {name!r} {known[0]} alone, and the target has others. The "
                "result is the map of that one.",
                f"Fit those, or drop {name!r} from the target.",
                names=[name],
            )


def warn_of_misnamed_times(inputs: Inputs, at: xr.Dataset) -> None:
    """Warn of a target whose times have another name than the fit's, so that it gets them all."""
    unused = [
        name
        for name, variable in at.variables.items()
        if name not in inputs.dataset.variables and roles.is_time_like(name, variable)
    ]
    for axis in inputs.replicates.axes:
        if not unused or any(key in at.variables for key in axis.keys):
            continue
        for key in axis.keys[:1]:
            if roles.is_time_like(key, axis.coords[key]):
                warn(
                    f"The target's {unused[0]!r} is ignored, because the fit's times have the "
                    f"name {key!r}. The result has all of those.",
                    f"Rename it to {key!r}, or drop it.",
                    names=[unused[0], key],
                )


def warn_of_misnamed_rasters(inputs: Inputs, at: xr.Dataset, offered: list[str]) -> None:
    """Warn of a target's raster that may be meant to replace one of the fit's, as in a scenario."""
    own = [] if inputs.rasters is None else inputs.rasters.names
    lacking = [name for name in own if name not in at.variables]
    known = {*inputs.options.covariates, *inputs.names}
    for name in [name for name in offered if name not in known]:
        alike = [other for other in lacking if other.casefold() in name.casefold()]
        if lacking and (alike or name == UNNAMED or len(lacking) < len(own)):
            warn(
                f"The target's {name!r} is no covariate of the fit, so its values are ignored. The "
                f"fit's own rasters give {alike or lacking}.",
                "If it is to replace one of those, give it that name.",
                names=[name, *(alike or lacking)],
            )
            return
