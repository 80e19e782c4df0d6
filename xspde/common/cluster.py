"""Dask graphs in which what is large is one node, so that each worker receives it once."""

from collections.abc import Callable, Sequence
from typing import Any
from uuid import uuid4

import numpy as np

from xspde.common import Array
from xspde.common.threads import Runner, in_turn


def _dask() -> Any:
    try:
        import dask
        import dask.array
    except ImportError:
        raise ImportError("Chunks and clients need Dask. Install the extra xspde[dask].") from None
    return dask


def _node(value: Any) -> Any:
    """Opaque to Dask, which would otherwise walk through it and hash it."""
    return _dask().delayed(value, name=f"xspde-{uuid4().hex}", traverse=False)


class _Parcel:
    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments


def _open(parcel: _Parcel, *first: Any) -> Any:
    return parcel.function(*first, *parcel.arguments)


def runner(client: Any) -> Runner:
    """Runs `function(item, *shared)` for each item: here, or on a `dask.distributed` client."""
    if client is None:
        return in_turn

    def run(function: Callable[..., Any], items: Sequence[Any], *shared: Any) -> list[Any]:
        dask, parcel = _dask(), _node(_Parcel(function, *shared))
        tasks = [dask.delayed(_open)(parcel, _node(item)) for item in items]
        return list(dask.compute(*tasks, scheduler=client))

    return run


def resolved(items: list[Any]) -> list[Any]:
    """The results of those items that are futures or delayed."""
    items = [item.result() if type(item).__name__ == "Future" else item for item in items]
    return list(_dask().compute(*items)) if any(hasattr(item, "dask") for item in items) else items


def blocks(prepare: Callable[[], Any], block: Callable[..., Array], shape: Any, chunks: Any) -> Any:
    """An array whose chunks are `block(prepared, spans)`. One task prepares, for all of them."""
    dask = _dask()
    prepared = dask.delayed(_open)(_node(_Parcel(prepare)))
    chunks = dask.array.core.normalize_chunks(chunks, shape, dtype=float)
    meta = np.empty((0,) * len(shape))
    return dask.array.map_blocks(_block, prepared, block, chunks=chunks, dtype=float, meta=meta)


def _block(prepared: Any, block: Callable[..., Array], block_info: Any = None) -> Array:
    return block(prepared, block_info[None]["array-location"])
