"""Each test runs a tiny package in new processes, because only those load numba's cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT

from xspde.common import sources

KERNEL = "from xspde.common.jit import kernel\n"
FILES = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2\n",
    "inner.py": KERNEL + "from .constants import FACTOR\n@kernel\ndef f(x): return FACTOR * x\n",
    "outer.py": KERNEL + "from tiny import inner\n@kernel\ndef g(x): return inner.f(x) + 1\n",
    "unrelated.py": "",
}
CALL = "from tiny.outer import g; print(g(10), len(g.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    (tmp_path / "tiny").mkdir()
    for name, text in FILES.items():
        (tmp_path / "tiny" / name).write_text(text)
    return tmp_path / "tiny"


def run(package, before=""):
    """The outer kernel's result, and whether it came from the cache."""
    home = str(package.parent / "home")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": home, "HOME": home}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-B", "-c", before + CALL]
    output = subprocess.check_output(command, cwd=package.parent, env=environment, text=True)
    result, hits = map(int, output.split())
    return result, hits > 0


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
def test_a_caller_is_compiled_again_when_what_it_inlines_changes(package):
    assert run(package) == (21, False)
    (package / "unrelated.py").write_text("x = 1\n")
    assert run(package) == (21, True)
    edit(package / "inner.py", "FACTOR * x", "FACTOR + x")
    assert run(package) == (13, False)
    edit(package / "constants.py", "2", "5")
    assert run(package) == (16, False)
    wider_blas = "from xspde.common import blas; blas.integer_bits = lambda: 128;"
    assert run(package, wider_blas) == (16, False)


@pytest.mark.slow
def test_a_read_only_install_caches_in_the_users_folder(package):
    (package / "__pycache__").touch()  # a file in the folder's place stops even root
    assert run(package) == (21, False)
    assert run(package) == (21, True)
    edit(package / "inner.py", "FACTOR * x", "FACTOR + x")
    assert run(package) == (13, False)


@pytest.mark.parametrize(
    ("module", "inlined"),
    [("linalg.supernodal", "linalg/blas.py"), ("gmrf.kernels", "mesh/elements.py")],
)
def test_our_kernels_depend_on_what_they_inline(monkeypatch, module, inlined):
    path = ROOT / "xspde" / f"{module.replace('.', '/')}.py"
    before = sources.digest(f"xspde.{module}", path)
    read = Path.read_bytes

    def edited(file):
        return read(file) + b"#" if file == ROOT / "xspde" / inlined else read(file)

    monkeypatch.setattr(Path, "read_bytes", edited)
    assert sources.digest.__wrapped__(f"xspde.{module}", path) != before
