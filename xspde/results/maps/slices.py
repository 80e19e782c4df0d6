"""The one depth or layer that a figure shows."""

from typing import TypeAlias

import numpy as np
import xarray as xr

from xspde.common import Array, quantities
from xspde.common.messages import SPDEValueError
from xspde.inputs.inputs import Inputs
from xspde.inputs.targets.finding import Target, depth_names_in, layer_dims

Layer: TypeAlias = float | tuple[float, float]  # a depth, or a top and a bottom


def at_depth(
    inputs: Inputs, target: xr.Dataset, depth: Layer | None, covariates: list[str]
) -> xr.Dataset:
    """The target at that depth, or else at its own first one, or at the data's usual one."""
    axis, names = inputs.depth_axis, depth_names_in(inputs, target)
    if axis is None:
        if depth is not None:
            raise SPDEValueError("depth needs a fit that has one.", "Leave it out.")
        return target
    layers = layer_dims(inputs, target)
    if depth is None and names and (layers or target is not inputs.dataset):
        return target.isel(dict.fromkeys(layers, 0))
    ends = np.ravel(
        quantities.plain("depth", depth, axis.unit) if depth is not None else _usual(inputs)
    )
    if ends.dtype.kind not in "fiu" or len(ends) not in (1, 2) or not np.isfinite(ends).all():
        raise SPDEValueError(f"depth is {depth!r}.", "Give a number, or a top and a bottom.")
    if any(set(layers) & set(target[name].dims) for name in covariates if name in target):
        distance = abs(sum(target[name] for name in names) / len(names) - ends.mean())
        return target.isel(distance.argmin(layers))  # only its own layers have covariates
    target = target.isel(dict.fromkeys(layers, 0)).drop_vars(names)
    attrs = {} if axis.unit is None else {"units": axis.unit}
    return target.assign_coords(top=((), ends[0], attrs), bottom=((), ends[-1], attrs))


def _usual(inputs: Inputs) -> Array:
    """The top and bottom that most values have. Where few share any, it is a typical pair."""
    ends = np.vstack([sites.intervals for sites in inputs.averaged])
    pairs, counts = np.unique(ends, axis=0, return_counts=True)
    is_common = counts.max() > len(inputs.data.places[0]) / 4
    return pairs[counts.argmax()] if is_common else ends[np.argsort(ends[:, 0])[len(ends) // 2]]


def layer_of(target: Target) -> Array | None:
    """The top and bottom of a target, unless it has none or several."""
    intervals = None if target.spans is None else target.spans.intervals
    if intervals is None or len(ends := np.unique(np.transpose(intervals), axis=0)) > 1:
        return None
    return ends[0]


def layer_in_words(inputs: Inputs, layer: Array | None) -> str:
    if layer is None or (axis := inputs.depth_axis) is None:
        return ""
    ends = " to ".join(f"{end:g}" for end in dict.fromkeys(layer))
    return f"{axis.name} {ends} {axis.unit or ''}".strip()
