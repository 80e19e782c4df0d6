"""Batches of draws, whether eager or lazy, and the limit on a result's memory."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np

from xspde.common import Array, cluster, memory
from xspde.common.errors import conditioning_explained
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.common.types import Seed
from xspde.gmrf import draws
from xspde.model import arguments

# Makes one draw from each generator, and stacks them along the first axis.
Sampler = Callable[[draws.Streams], Array]

_RESULT_COPIES = 3  # that are alive while it is computed
_BATCH_COPIES = 4  # of the draws that are made together
_STREAM_BYTES = 1000  # of one draw's generator
_MOST_DRAWS = 1e18  # that an array can index
_DRAW_LESS = Phrase("Draw fewer or at fewer locations", Code(", or pass chunks= to use Dask"), ".")


def sample_dimension(size: int | None, taken: Iterable[Hashable]) -> dict[Hashable, int]:
    """The dimension that `size` adds to a result whose others are `taken`."""
    if size is None:
        return {}
    if "sample" in taken:
        raise SPDEValueError(
            "The data already have a dimension 'sample'.",
            "Rename it to draw several.",
            names=["sample"],
        )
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
    remedy: str = _DRAW_LESS,
) -> Array:
    """Draws (draws, *shape), which with `chunks` are a Dask array.

    Each draw has its own stream of random numbers, so the chunks do not change it. The sampler
    needs `working` bytes besides its draws.
    """
    total = 1 if size is None else arguments.count("size", size, most=_MOST_DRAWS)
    block = partial(_block, draws.entropy(seed))
    if chunks is not None:
        chunk_shape = (min(arguments.count("chunks", chunks), total), *shape)
        return cluster.blocks(prepare, block, (total, *shape), chunk_shape)
    numbers_each = np.prod(shape, dtype=float)
    working += _BATCH_COPIES * memory.NUMBER * numbers_each * min(total, draws.BATCH)
    working += _STREAM_BYTES * total
    check_memory(total * numbers_each, remedy, working)
    with conditioning_explained():
        return block(prepare(), [(0, total)])


def _block(entropy: int, sampler: Sampler, spans: cluster.Spans) -> Array:
    start, stop = spans[0]
    at_once = stop - start
    memory.check(_STREAM_BYTES * at_once, f"{at_once:,} draws at once", "Make the chunks smaller.")
    return sampler(draws.streams(entropy, range(start, stop)))
