"""Dask graphs in which what is large is one node, so that each worker receives it once.

Dask is optional, and is imported only when something asks for it.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Generic, Protocol, TypeAlias, TypeGuard, TypeVar
from uuid import uuid4

import numpy as np

from xspde.common import Array, memory
from xspde.common.threads import Runner, in_turn
from xspde.common.types import ChunkSize

if TYPE_CHECKING:
    from dask.array import Array as LazyArray
    from dask.delayed import Delayed
    from dask.distributed import Client

T = TypeVar("T")

# The start and stop of a chunk along each axis of its array.
Spans: TypeAlias = Sequence[tuple[int, int]]

_CHUNK_BYTES = 3000  # that Dask takes to describe one, as measured with version 2026.11


class _Future(Protocol):
    def result(self) -> object: ...


class _Call(Generic[T]):
    """A function with its last arguments. It is a plain object, which Dask does not unpack."""

    def __init__(self, function: Callable[..., T], *last_arguments: object) -> None:
        self.function = function
        self.last_arguments = last_arguments


def _make_call(call: _Call[T], *first_arguments: object) -> T:
    return call.function(*first_arguments, *call.last_arguments)


def _dask() -> ModuleType:
    try:
        import dask
        import dask.array
    except ImportError:
        raise ImportError("Chunks and clients need Dask. Install the extra xspde[dask].") from None
    return dask


def node(value: object) -> "Delayed":
    """A value as one node of a graph. Dask would otherwise walk through it and hash it."""
    return _dask().delayed(value, name=f"xspde-{uuid4().hex}", traverse=False)


def runner(client: "Client | None") -> Runner:
    """Runs `function(item, *shared)` for each item: here, or on a `dask.distributed` client."""
    if client is None:
        return in_turn

    def run(function: Callable[..., T], items: Sequence[object], *shared: object) -> list[T]:
        dask = _dask()
        call = node(_Call(function, *shared))
        tasks = [dask.delayed(_make_call)(call, node(item)) for item in items]
        return list(dask.compute(*tasks, scheduler=client))

    return run


def task(function: Callable[..., object], *arguments: object) -> "Delayed":
    """A call that is made later, on computed arguments. Its result can be indexed."""
    return _dask().delayed(function, pure=False)(*arguments)


def over(
    pieces: Iterable[tuple[object, object]],
    function: Callable[..., T],
    *shared: object,
    client: "Client | None" = None,
) -> list[T]:
    """`function(label, loaded, *shared)` for each labelled lazy piece."""
    call = node(_Call(function, *shared))
    tasks = [task(_make_call, call, node(label), piece) for label, piece in pieces]
    return list(_dask().compute(*tasks, scheduler=client))


def chunks_of(
    shape: tuple[int, ...], most: int, stored: tuple[ChunkSize, ...]
) -> tuple[tuple[int, ...], ...]:
    """Chunks of about `most` cells, which follow the `stored` ones."""
    normalize = _dask().array.core.normalize_chunks
    return normalize("auto", shape, limit=most, dtype=np.uint8, previous_chunks=stored)


def assembled(parts: Sequence["Delayed"], chunks: tuple[tuple[int, ...], ...]) -> "LazyArray":
    """The array that has these chunks, of which the last axis runs fastest."""
    array = _dask().array
    grid = np.empty(len(parts), object)
    for number, shape in enumerate(itertools.product(*chunks)):
        grid[number] = array.from_delayed(parts[number], shape, float)
    return array.block(grid.reshape([len(sizes) for sizes in chunks]).tolist())


def resolved(items: Sequence[object]) -> list[object]:
    """The items, with each one that is a future or delayed replaced by its result."""
    results = [item.result() if _is_future(item) else item for item in items]
    if any(_is_delayed(item) for item in results):
        return list(_dask().compute(*results))
    return results


# These two go by name, because Dask's classes may not be installed.
def _is_future(item: object) -> TypeGuard[_Future]:
    return type(item).__name__ == "Future"


def _is_delayed(item: object) -> bool:
    return hasattr(item, "dask")


def blocks(
    prepare: Callable[[], T],
    block: Callable[[T, Spans], Array],
    shape: tuple[int, ...],
    chunks: tuple[ChunkSize, ...],
) -> "LazyArray":
    """An array whose chunks are `block(prepared, spans)`. One task prepares, for all of them."""
    dask = _dask()
    count = math.prod(_least_count(chunk, size) for chunk, size in zip(chunks, shape, strict=True))
    memory.check(
        count * _CHUNK_BYTES, f"Dask's graph of {count:,} chunks", "Make the chunks larger."
    )
    prepared = dask.delayed(_make_call)(node(_Call(prepare)))
    return dask.array.map_blocks(
        _block,
        prepared,
        block,
        chunks=dask.array.core.normalize_chunks(chunks, shape, dtype=float),
        dtype=float,
        meta=np.empty((0,) * len(shape)),
    )


def _least_count(chunk: ChunkSize, size: int) -> int:
    """The chunks along one axis. Dask would tell only by listing them all."""
    if isinstance(chunk, tuple | list):
        return len(chunk)
    return math.ceil(size / chunk) if isinstance(chunk, int | np.integer) and chunk > 0 else 1


def _block(
    prepared: T,
    block: Callable[[T, Spans], Array],
    block_info: Mapping[None, Mapping[str, Spans]],
) -> Array:
    # Dask passes `block_info` to a function that names it. Its key None describes the output.
    spans = block_info[None]["array-location"]
    # Here and not when the graph is made, because a worker may have more memory.
    numbers = math.prod(stop - start for start, stop in spans)
    memory.check(memory.NUMBER * numbers, "One chunk", "Make the chunks smaller.")
    return block(prepared, spans)
