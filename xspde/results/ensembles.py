"""Batches of draws, whether eager or lazy, and the limit on a result's memory."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np

from xspde.common import Array, cluster, memory
from xspde.common.errors import conditioning_explained
from xspde.common.types import Seed
from xspde.gmrf import draws
from xspde.model import arguments

# Makes one draw from each generator, and stacks them along the first axis.
Sampler = Callable[[draws.Streams], Array]

_RESULT_COPIES = 3  # that are alive while it is computed
_BATCH_COPIES = 4  # of the draws that are made together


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


def check_memory(numbers: float, remedy: str, working: float = 0) -> None:
    """Refuse a result of so many numbers, if there is no room for it and `working` bytes more."""
    memory.check(_RESULT_COPIES * memory.NUMBER * numbers + working, "The result", remedy)


def draw(
    prepare: Callable[[], Sampler],
    shape: tuple[int, ...],
    size: int | None,
    seed: Seed,
    chunks: int | None,
    working: float = 0,
) -> Array:
    """Draws (draws, *shape), which with `chunks` are a Dask array.

    Each draw has its own stream of random numbers, so the chunks do not change it. The sampler
    needs `working` bytes besides its draws.
    """
    total = count(size)
    block = partial(_block, draws.entropy(seed))
    if chunks is not None:
        chunk_shape = (arguments.count("chunks", chunks), *shape)
        return cluster.blocks(prepare, block, (total, *shape), chunk_shape)
    numbers_each = np.prod(shape, dtype=float)
    working += _BATCH_COPIES * memory.NUMBER * numbers_each * min(total, draws.BATCH)
    remedy = "Draw fewer or at fewer locations, or pass chunks= to use Dask."
    check_memory(total * numbers_each, remedy, working)
    with conditioning_explained():
        return block(prepare(), [(0, total)])


def _block(entropy: int, sampler: Sampler, spans: cluster.Spans) -> Array:
    start, stop = spans[0]
    return sampler(draws.streams(entropy, range(start, stop)))
