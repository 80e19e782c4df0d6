"""Maps of a fit in chunks, as a graph of Dask's tasks.

    pieces of the data    →  their sites by region    ↘
                                                         a region's maps  →  pieces of the result
    pieces of the target  →  their targets by region  ↗

Each task is a pure function of the stores, so one that is lost with its worker is only done again.
All the maps of some rows travel as one array (layers, rows).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array, cluster, collected_warnings
from xspde.common.progress import shown
from xspde.common.types import Chunks
from xspde.fitting.chunked.field import Chunked, Conditioner
from xspde.fitting.chunked.regions import Regions
from xspde.fitting.chunked.survey import Locator
from xspde.fitting.fitted import Fitted
from xspde.inputs import pieces
from xspde.inputs.pieces import ROW, Piece, Pieces
from xspde.inputs.targets.finding import locations_in, target_dataset
from xspde.results.maps.prediction import by_dimension

if TYPE_CHECKING:
    from dask.array import Array as LazyArray

Predict = Callable[[Fitted, xr.Dataset], xr.Dataset]

_POINT = "the_point"


class _Served(NamedTuple):
    """The targets that one region serves in one piece."""

    table: xr.Dataset
    rows: Array  # in the piece
    weights: Array


@dataclass(frozen=True, eq=False)
class _Work:
    """What all the tasks share. Each worker receives it once."""

    locator: Locator
    regions: Regions
    overview: xr.Dataset
    conditioner: Conditioner
    predict: Predict
    layers: dict[Hashable, tuple[Hashable, ...]]  # each map's dimensions, besides the locations'

    def sites(self, piece: Piece, loaded: xr.Dataset) -> dict[int, xr.Dataset]:
        table, points = self.locator.sites(piece, loaded)
        return {k: table.isel({ROW: rows}) for k, rows in self.regions.holding(points).items()}

    def targets(self, piece: Piece, loaded: xr.Dataset) -> dict[int, _Served]:
        whole = piece.table(loaded)
        table, points = self.locator(whole)
        in_piece = np.searchsorted(whole[ROW].values, table[ROW].values)
        return {
            region: _Served(table.isel({ROW: rows}), in_piece[rows], weights)
            for region, (rows, weights) in self.regions.weights(points).items()
        }

    def regions_of(self, piece: Piece, loaded: xr.Dataset) -> list[int]:
        return list(self.regions.weights(self.locator(piece.table(loaded))[1]))

    def maps(self, sites: list[xr.Dataset], served: list[_Served]) -> list[tuple[Array, Array]]:
        """One region's part of each piece that it serves: the rows, and their weighted maps."""
        fitted = self.conditioner.on(pieces.joined([self.overview, *sites]))
        parts = []
        for table, rows, weights in served:
            with collected_warnings(), shown(False):  # the call has given them, for all the target
                maps = self.predict(fitted, table)
            layers = [maps[name].transpose(*dims, ROW).values for name, dims in self.layers.items()]
            parts.append(
                (rows, weights * np.vstack([own.reshape(-1, len(rows)) for own in layers]))
            )
        return parts


def predict_in_chunks(
    chunked: Chunked, given: object, predict: Predict, chunks: Chunks | None
) -> xr.Dataset | None:
    """The maps at a target, or None if its locations cannot be read in pieces."""
    survey, inputs = chunked.survey, chunked.of_sample.inputs
    at = chunked.dataset if given is None else target_dataset(inputs, given)
    with collected_warnings():
        where = locations_in(inputs, pieces.corner(at))
    if not set(where.names) <= set(at.variables):
        return None
    if not where.dims:  # scalar coordinates give a single location
        one = at.assign_coords({name: at.variables[name].set_dims(_POINT) for name in where.names})
        maps = predict_in_chunks(chunked, one, predict, None)
        return None if maps is None else maps.squeeze(_POINT)
    options, labels = inputs.options, [axis.dim for axis in inputs.replicates.axes]
    needed = [*inputs.names, *options.covariates, *options.sizes.values(), *labels, *where.names]
    target = Pieces.of(at, where.dims, needed)
    # These few locations show the form of the result, and what is wrong with the call.
    conditioner = Conditioner.of(chunked.of_sample)
    example = predict(
        conditioner.on(survey.overview),
        pieces.strided(target.dataset.assign_coords(at.coords), target.dims),
    )
    layers = {
        name: tuple(dim for dim in own.dims if dim not in target.dims)
        for name, own in example.data_vars.items()
    }
    counts = [math.prod(example.sizes[dim] for dim in dims) for dims in layers.values()]
    work = _Work(survey.locator, survey.regions, survey.overview, conditioner, predict, layers)
    whole = _graph(work, survey.source, survey.touched, target, sum(counts))

    fields = {}
    for (name, dims), stop, count in zip(layers.items(), np.cumsum(counts), counts, strict=True):
        values = whole[stop - count : stop].reshape(
            *(example.sizes[d] for d in dims), *target.shape
        )
        like = example[name].variable
        fields[name] = xr.Variable((*dims, *target.dims), values, like.attrs, like.encoding)
        fields[name] = fields[name].transpose(*like.dims)
    coords = {
        name: at.variables[name] if set(own.dims) & set(target.dims) else own.variable
        for name, own in example.coords.items()
        if name in at.variables or not set(own.dims) & set(target.dims)
    }
    result = xr.Dataset(fields, coords, example.attrs)
    sizes = (
        pieces.stored_chunks(at)
        if chunks is None
        else by_dimension(chunks, target.dims, result.dims)
    )
    if not sizes:
        return result.compute()
    return result.chunk({dim: sizes.get(dim, -1) for dim in result.dims})


def _graph(
    work: _Work, source: Pieces, touched: list[list[int]], target: Pieces, layers: int
) -> "LazyArray":
    """The lazy array (layers, *the target's shape)."""
    shared = cluster.node(work)
    sites: dict[int, list[object]] = defaultdict(list)
    served: dict[int, list[object]] = defaultdict(list)
    for (piece, part), regions in zip(source, touched, strict=True):
        split = cluster.task(_Work.sites, shared, cluster.node(piece), part)
        for region in regions:
            sites[region].append(split[region])
    places = []  # for each piece of the target, its place among those that each region serves
    for (piece, part), regions in zip(target, cluster.over(target, work.regions_of), strict=True):
        split = cluster.task(_Work.targets, shared, cluster.node(piece), part)
        places.append((piece.sizes, {region: len(served[region]) for region in regions}))
        for region in regions:
            served[region].append(split[region])
    maps = {k: cluster.task(_Work.maps, shared, sites[k], own) for k, own in served.items()}
    blocks = [
        cluster.task(_blended, [maps[k][place] for k, place in own.items()], layers, sizes)
        for sizes, own in places
    ]
    return cluster.assembled(blocks, ((layers,), *target.chunks))


def _blended(parts: list[tuple[Array, Array]], layers: int, sizes: tuple[int, ...]) -> Array:
    """One piece of the result. A location that no region serves has no position."""
    maps, is_served = np.zeros((layers, math.prod(sizes))), np.zeros(math.prod(sizes), bool)
    for rows, weighted in parts:
        maps[:, rows] += weighted
        is_served[rows] = True
    return np.where(is_served, maps, np.nan).reshape(layers, *sizes)
