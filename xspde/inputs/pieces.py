"""A Dataset that is too large to load, as pieces that Dask reads one at a time.

A piece becomes a *table*: a Dataset with a row for each location. The rows are labelled by their
numbers in the whole, so nothing that is made of them depends on the pieces.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common import Array, cluster
from xspde.common.types import ChunkSize

ROW = "location_number"

_LOCATIONS = 500_000  # in a piece
_GLIMPSE = 40  # values along each dimension, from which coordinates are recognised


class Piece(NamedTuple):
    """Where a piece lies in the whole, whose locations have this `shape`."""

    dims: tuple[Hashable, ...]
    spans: tuple[slice, ...]
    shape: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.spans)

    def table(self, loaded: xr.Dataset) -> xr.Dataset:
        index = np.unravel_index(np.arange(math.prod(self.sizes)), self.sizes)
        rows = {dim: xr.Variable(ROW, own) for dim, own in zip(self.dims, index, strict=True)}
        in_whole = [own + span.start for own, span in zip(index, self.spans, strict=True)]
        return loaded.isel(rows).assign_coords({ROW: np.ravel_multi_index(in_whole, self.shape)})


@dataclass(frozen=True, eq=False)
class Pieces:
    """A Dataset whose locations have the dimensions `dims`."""

    dataset: xr.Dataset
    dims: tuple[Hashable, ...]

    @classmethod
    def of(cls, ds: xr.Dataset, dims: Iterable[Hashable], needed: Iterable[Hashable]) -> "Pieces":
        """Of what varies by location, only the `needed` variables are ever read."""
        dims, needed = tuple(dims), set(needed)
        idle = [k for k, v in ds.variables.items() if k not in needed and set(v.dims) & set(dims)]
        return cls(ds.drop_vars(idle), dims)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.sizes[dim] for dim in self.dims)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The pieces' sizes along each dimension. They follow the chunks of the store, if any."""
        stored = stored_chunks(self.dataset)
        previous = tuple(stored.get(dim, 1) for dim in self.dims)
        return cluster.chunks_of(self.shape, _LOCATIONS, previous)

    def __iter__(self) -> Iterator[tuple[Piece, xr.Dataset]]:
        """Each piece with its Dataset, which is as lazy as the whole."""
        edges = [np.cumsum([0, *sizes]).tolist() for sizes in self.chunks]
        by_dim = [[slice(*pair) for pair in itertools.pairwise(own)] for own in edges]
        for spans in itertools.product(*by_dim):
            part = self.dataset.isel(dict(zip(self.dims, spans, strict=True)))
            yield Piece(self.dims, spans, self.shape), part


def stored_chunks(ds: xr.Dataset) -> dict[Hashable, ChunkSize]:
    """The chunks of each dimension along which some variable is lazy."""
    return {dim: sizes for own in ds.variables.values() for dim, sizes in own.chunksizes.items()}


def corner(ds: xr.Dataset) -> xr.Dataset:
    """The first few values along each dimension."""
    return ds.isel(dict.fromkeys(ds.dims, slice(_GLIMPSE)))


def strided(ds: xr.Dataset, dims: Iterable[Hashable]) -> xr.Dataset:
    """A few locations from all over, loaded."""
    steps = {dim: slice(None, None, max(ds.sizes[dim] // _GLIMPSE, 1)) for dim in dims}
    return ds.isel(steps).compute()


def joined(tables: Iterable[xr.Dataset]) -> xr.Dataset:
    """The distinct rows of some tables, in the order of their numbers."""
    whole = xr.concat(list(tables), ROW, "minimal", "minimal", compat="override", join="override")
    return whole.isel({ROW: np.unique(whole[ROW].values, return_index=True)[1]})


def lots(table: xr.Dataset) -> Array:
    """For each row a number between 0 and 1, as if drawn at random. It is SplitMix64's."""
    bits = (table[ROW].values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits / 2.0**64
