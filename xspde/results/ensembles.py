"""Batches of draws, whether eager or lazy, and the limit on a result's memory."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np

from xspde.common import Array, cluster
from xspde.common.errors import conditioning_explained
from xspde.common.types import Seed
from xspde.gmrf import draws
from xspde.model import arguments

# Makes one draw from each generator, and stacks them along the first axis.
Sampler = Callable[[draws.Streams], Array]

MAX_BYTES = 8e9
_BYTES_PER_NUMBER = 8


def count(size: int | None) -> int:
    """How many draws the argument `size` asks for."""
    return 1 if size is None else arguments.count("size", size)


def sample_dimension(size: int | None, taken: Iterable[Hashable]) -> dict[Hashable, int]:
    """The dimension that `size` adds to a result whose others are `taken`."""
    if size is None:
        return {}
    if "sample" in taken:
        raise ValueError("The data already have a dimension 'sample'. Rename it to draw several.")
    return {"sample": size}


def check_memory(numbers: float, remedy: str) -> None:
    """Refuse a result of so many numbers, if it is too large to hold."""
    needed = _BYTES_PER_NUMBER * numbers
    if needed > MAX_BYTES:
        raise ValueError(
            f"The result would take {needed / 1e9:,.0f} GB of memory, over the limit of "
            f"{MAX_BYTES / 1e9:.0f} GB. {remedy}"
        )


def draw(
    prepare: Callable[[], Sampler],
    shape: tuple[int, ...],
    size: int | None,
    seed: Seed,
    chunks: int | None,
) -> Array:
    """Draws (draws, *shape), which with `chunks` are a Dask array.

    Each draw has its own stream of random numbers, so the chunks do not change it.
    """
    total = count(size)
    block = partial(_block, draws.entropy(seed))
    if chunks is not None:
        chunk_shape = (arguments.count("chunks", chunks), *shape)
        return cluster.blocks(prepare, block, (total, *shape), chunk_shape)
    check_memory(total * np.prod(shape, dtype=float), "Draw fewer, or pass chunks= to use Dask.")
    with conditioning_explained():
        return block(prepare(), [(0, total)])


def _block(entropy: int, sampler: Sampler, spans: cluster.Spans) -> Array:
    start, stop = spans[0]
    return sampler(draws.streams(entropy, range(start, stop)))
