"""Maps of a model's correlation with one point, and the code for them.

A model with time is no single GMRF. At the time lag 0 its correlation is the sum of those of its
changing and its persistent field, weighted for the variables i and j by

    g_ij σ_i σ_j / (s_i s_j).

Here σ is that field's sd, and s is the whole model's. The coupling g is 1, except in the changing
field of variables whose time scales τ differ, where it is 2 √(τ_i τ_j) / (τ_i + τ_j).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.model.model import Model
from xspde.widgets.digits import rounded
from xspde.widgets.models.origin import has_time
from xspde.widgets.region import Region
from xspde.widgets.script import arguments_code

# A mesh resolves the shortest range, as far as a quick update and a smooth map allow.
_EDGES_PER_RANGE = 10
_MOST_EDGES_ALONG_A_SIDE = 110
_FEWEST_EDGES_ALONG_A_SIDE = 50
# Its boundary is then too far out to add much to the variance.
_EXTENSION_IN_RANGES = 1.25
_LEAST_EXTENSION_IN_EDGES = 3
_PAIR = ("variable_i", "variable_j")


class _WeightedField(NamedTuple):
    """A field that is one GMRF, the Python that takes it from `model`, and its weights (p, p)."""

    field: Model
    code: str
    weights: Array


class CorrelationMaps:
    """A model's correlations over a region. They are slow to make, and quick for each point."""

    def __init__(self, model: Model, region: Region) -> None:
        self._terms = []
        for part in _parts(model):
            mesh = region.mesh(**_mesh_options(part.field, region))
            gmrf = region.grid.spde.gmrf(part.field, mesh=mesh, **region.location_options)
            self._terms.append((gmrf, xr.DataArray(part.weights, dims=_PAIR)))

    def at(self, point: tuple[float, float]) -> xr.DataArray:
        """The correlation of `variable_i` at a point with `variable_j` all over the grid."""
        first, *others = (gmrf.correlation(point) * weights for gmrf, weights in self._terms)
        return sum(others, start=first).rename("correlation")


def maps_code(
    model: Model, region: Region, point: tuple[float, float], reference: str
) -> list[str]:
    """The Python that does what `CorrelationMaps` does, for one variable at the point."""
    lines = [f"grid = {region.grid_code}"]
    for number, part in enumerate(_parts(model)):
        arguments = arguments_code(part.code, "mesh=mesh", **region.location_options)
        term = f"gmrf.correlation({point!r}).sel(variable_i={reference!r})"
        if has_time(model):
            weights = part.weights[model.variables.index(reference)].tolist()
            term += f" * xr.DataArray({weights}, dims='variable_j')  # its share at the time lag 0"
        lines += [
            region.mesh_code(**_mesh_options(part.field, region)),
            f"gmrf = grid.spde.gmrf({arguments})",
            f"maps = maps + {term}" if number else f"maps = {term}",
        ]
    return lines


def _parts(model: Model) -> list[_WeightedField]:
    count = len(model.variables)
    if not has_time(model):
        return [_WeightedField(model, "model", np.ones((count, count)))]
    whole_sd = np.sqrt(model.covariance(0).values[0].diagonal())

    def weights(field: Model) -> Array:
        share = field.sd.values / whole_sd
        return np.outer(share, share)

    times = np.ones(count) if model.time_scale is None else model.time_scale.values
    coupling = 2 * np.sqrt(np.outer(times, times)) / np.add.outer(times, times)
    changing, persistent = model.without_time(), model.persistent
    parts = [_WeightedField(changing, "model.without_time()", coupling * weights(changing))]
    if persistent is not None:
        parts.append(_WeightedField(persistent, "model.persistent", weights(persistent)))
    return parts


def _mesh_options(model: Model, region: Region) -> dict[str, float]:
    ranges = np.array([scale.range for scale in model.scales])
    edge = np.clip(
        ranges.min() / _EDGES_PER_RANGE,
        region.mean_side / _MOST_EDGES_ALONG_A_SIDE,
        region.mean_side / _FEWEST_EDGES_ALONG_A_SIDE,
    )
    extension = max(_EXTENSION_IN_RANGES * ranges.max(), _LEAST_EXTENSION_IN_EDGES * edge)
    return {"max_edge": rounded(edge, 2), "extension": rounded(extension, 2)}
