import sys
from types import SimpleNamespace

import psutil
import pytest

from xspde.common import memory

GB = 10**9


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """16 GB and no other limit, of which this process holds 0.2, and 1.5 of address space."""
    process = SimpleNamespace(
        memory_info=lambda: SimpleNamespace(rss=0.2 * GB, vms=1.5 * GB),
        rlimit=lambda _: (psutil.RLIM_INFINITY,) * 2,
    )
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=16 * GB))
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    monkeypatch.delenv("MEM_LIMIT", raising=False)
    return process


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")


@pytest.mark.parametrize(
    ("files", "limit"),
    [
        ({}, 16),
        ({"own": "0::/", "memory.max": "max"}, 16),
        ({"own": "0::/", "memory.max": 2 * GB}, 2),
        ({"own": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": 3 * GB}, 3),
        ({"own": "0::/job", "job/memory.max": 4 * GB, "other/memory.max": GB}, 4),
        ({"own": "4:memory:/\n0::/", "memory/memory.limit_in_bytes": 2**63 - 4096}, 16),
        ({"own": "5:cpu:/a\n4:memory:/b", "memory/b/memory.limit_in_bytes": 5 * GB}, 5),
        ({"own": "4:memory:/docker/abc", "memory/memory.limit_in_bytes": 2 * GB}, 2),
    ],
)
def test_control_groups(machine, tmp_path, files, limit):
    write(tmp_path, files)
    assert memory.limit() == limit * GB


def test_other_processes_of_the_group_count_but_cached_files_do_not(machine, tmp_path):
    write(tmp_path, {"own": "0::/", "memory.max": 2 * GB})
    alone = memory.available()
    write(tmp_path, {"memory.stat": f"anon {GB}\nfile {GB}"})
    assert memory.available() == pytest.approx(alone - 0.8 * GB)


@pytest.mark.parametrize(("text", "limit"), [(str(2 * GB), 2), ("", 16), ("0", 16), ("lots", 16)])
def test_binders_variable(machine, monkeypatch, text, limit):
    monkeypatch.setenv("MEM_LIMIT", text)
    assert memory.limit() == limit * GB


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces it.")
def test_the_address_space_counts_what_is_mapped(machine):
    machine.rlimit = lambda _: (4 * GB, psutil.RLIM_INFINITY)
    assert memory.limit() == 4 * GB
    assert memory.available() == pytest.approx(2.05 * GB)


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_other_systems(machine, monkeypatch, platform):
    del machine.rlimit
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform=platform))
    assert memory.available(wanted=20 * GB) == pytest.approx(14.75 * GB)


def test_a_refusal_gives_the_sizes_and_the_remedy(machine, monkeypatch):
    monkeypatch.setenv("MEM_LIMIT", str(2 * GB))
    memory.check(1.4 * GB, "The grid", "Coarsen it.")
    with pytest.raises(ValueError, match=r"^The grid .* 1.50 GB .* 1.45 GB .* 2.00 GB. Coarsen it"):
        memory.check(1.5 * GB, "The grid", "Coarsen it.")
    monkeypatch.setenv("MEM_LIMIT", "1000")
    memory.check(1e6, "A small job", "")
