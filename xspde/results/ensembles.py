"""What the results of every call share: batches of draws, and a Dataset without clashes."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xspde.common import Array, cluster
from xspde.common.errors import conditioning_explained
from xspde.gmrf import draws
from xspde.model import arguments

Sampler = Callable[[draws.Streams], Array]
MAX_BYTES = 8e9


def count(size: int | None) -> int:
    return 1 if size is None else arguments.count("size", size)


def sample_dimension(size: int | None, taken: Iterable[Hashable]) -> dict[Hashable, int]:
    if size is not None and "sample" in taken:
        raise ValueError("The data already have a dimension 'sample'. Rename it to draw several.")
    return {} if size is None else {"sample": size}


def check_memory(numbers: float, remedy: str) -> None:
    if 8 * numbers > MAX_BYTES:
        raise ValueError(
            f"The result would take {8e-9 * numbers:,.0f} GB of memory, over the limit of "
            f"{1e-9 * MAX_BYTES:.0f} GB. {remedy}"
        )


def draw(
    prepare: Callable[[], Sampler],
    shape: tuple[int, ...],
    size: int | None,
    seed: Any,
    chunks: int | None,
) -> Any:
    """(draws, *shape), lazily with `chunks`. Each draw has its own stream of random numbers."""
    total, block = count(size), partial(_block, draws.entropy(seed))
    if chunks is not None:
        return cluster.blocks(
            prepare, block, (total, *shape), (arguments.count("chunks", chunks), *shape)
        )
    check_memory(total * np.prod(shape, dtype=float), "Draw fewer, or pass chunks= to use Dask.")
    with conditioning_explained():
        return block(prepare(), [(0, total)])


def _block(root: int, sampler: Sampler, spans: Any) -> Array:
    return sampler(draws.streams(root, range(*spans[0])))


def assemble(fields: Mapping[str, xr.Variable], coords: Mapping[Hashable, Any]) -> xr.Dataset:
    dims = {dim for field in fields.values() for dim in field.dims}
    if clash := set(fields) & (set(coords) | dims):
        raise ValueError(
            f"The result {clash.pop()!r} has the name of a coordinate of the locations. "
            "Rename one of them."
        )
    # Copies, so that changing a result cannot change the next one.
    return xr.Dataset(
        fields, {k: v.copy() if isinstance(v, xr.Variable) else v for k, v in coords.items()}
    )
