"""How much memory a job may take, and the refusal of one that would take more. Sizes are bytes."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

from xspde.common.messages import Part, SPDEValueError

NUMBER = 8  # bytes

_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")
# Left for the notebook's server or the desktop, the libraries' code, and the compiler.
_RESERVE = 2.5e8
_RESERVE_SHARE = 0.05
_SMALL = 5e7  # a job of this size is never refused


class _Group(NamedTuple):
    """A Linux control group that limits the memory of all its processes together."""

    limit: int
    statistics: Path


def limit() -> float:
    """The least of the machine's memory, its control groups', Binder's and the address space."""
    return min(size for size, _ in _limits_and_uses())


def available(wanted: float = 0) -> float:
    """What a job may take now. If that is less than is `wanted`, free what can be freed first."""
    room = _room()
    if room >= wanted:
        return room
    gc.collect()
    if sys.platform == "linux":
        # glibc keeps freed memory for reuse, and it would count as held. musl has no such call.
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
    return _room()


def check(size: float, what: str, remedy: Part) -> None:
    """Refuse `what`, the subject of a sentence, if there is no room for `size` more bytes."""
    if size <= _SMALL:
        return
    room = available(size)
    if size > room:
        raise SPDEValueError(
            f"{what} would take about {_gigabytes(size)} of memory, but only {_gigabytes(room)} "
            f"is free of the limit of {_gigabytes(limit())}.",
            remedy,
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB" if size < 1e10 else f"{size / 1e9:,.0f} GB"


def _room() -> float:
    rooms = [size * (1 - _RESERVE_SHARE) - _RESERVE - used for size, used in _limits_and_uses()]
    return max(min(rooms), _SMALL)


def _limits_and_uses() -> Iterator[tuple[float, float]]:
    """Each limit, and what counts against it already."""
    process = psutil.Process().memory_info()
    # Linux tells which pages belong to files. It drops those when it needs the room.
    held = process.rss - getattr(process, "shared", 0)
    yield psutil.virtual_memory().total, held

    for group in _groups(_OWN_GROUPS, _ALL_GROUPS):
        yield group.limit, max(held, _held_by(group))

    announced = os.environ.get("MEM_LIMIT", "")  # by JupyterHub, and so by Binder
    if announced.isdecimal() and int(announced) > 0:
        yield int(announced), held

    if sys.platform == "linux":  # macOS does not enforce this limit, and Windows has none
        address_space, _ = psutil.Process().rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            yield address_space, process.vms


@cache
def _groups(listing: Path, root: Path) -> list[_Group]:
    """This process's control groups and their ancestors, where they set a limit."""
    groups = []
    for line in _read(listing).splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers == "":  # version 2
            mount, file = root, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            mount, file = root / controllers, "memory.limit_in_bytes"
        else:
            continue
        # A container sees its own group at the mount, whatever the name says.
        path = Path(name.lstrip("/"))
        for folder in (path, *path.parents):
            text = _read(mount / folder / file).strip()
            if text.isdecimal():
                groups.append(_Group(int(text), mount / folder / "memory.stat"))
    return groups


def _held_by(group: _Group) -> int:
    """What all its processes hold, such as the kernels of other notebooks."""
    for line in _read(group.statistics).splitlines():
        key, _, value = line.partition(" ")
        if key in ("anon", "total_rss"):  # in versions 2 and 1
            return int(value)
    return 0


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
