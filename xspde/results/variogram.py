"""Labelled empirical variograms."""

from typing import Any

import numpy as np
import xarray as xr

from xspde.estimation.variogram import empirical
from xspde.inputs.inputs import Inputs
from xspde.model import arguments


def variogram(
    inputs: Inputs,
    *,
    bins: Any = 15,
    max_distance: float | None = None,
    direction: float | None = None,
    tolerance: float = 22.5,
    max_pairs: int = 1_000_000,
) -> xr.Dataset:
    data, names = inputs.data, inputs.names
    for name, seen in zip(names, data.present.T, strict=True):
        if seen.sum() < 2 or not data.extent:
            raise ValueError(f"{name!r} has no pair of sites, so no variogram. Leave it out.")
    if np.ndim(bins) == 0:
        reach = data.extent / 3 if max_distance is None else max_distance
        reach = arguments.positive("max_distance", reach, names[:1])[0]
        edges = np.linspace(0, reach, arguments.count("bins", bins) + 1)
    else:
        edges = np.array(bins, float)
        if max_distance is not None or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError("bins must be a count, or rising edges without a max_distance.")
    if direction is not None and data.dim == 3:
        raise ValueError("direction is an angle in the plane. In a volume, leave it out.")
    found = empirical(data, edges, arguments.count("max_pairs", max_pairs), direction, tolerance)
    dims = ("distance", "variable_i", "variable_j")
    unit = {"units": inputs.where.unit} if inputs.where.unit else {}
    return xr.Dataset(
        {n: (dims, getattr(found, n)) for n in ("variogram", "count", "covariance", "correlation")},
        {"distance": ("distance", found.distance, unit)} | {dim: list(names) for dim in dims[1:]},
    )
