"""Run the README's example outside the checkout: from a wheel, a git URL and Binder's scripts.

The wheel is built from the sdist, and neither may hold more than the package.
"""

import os
import re
import subprocess
import tarfile
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BESIDE_THE_PACKAGE = {".gitignore", "LICENSE", "PKG-INFO", "README.md", "pyproject.toml"}
PIP = ["-m", "pip", "--quiet"]


def new_python(folder: Path) -> Path:
    venv.create(folder, with_pip=True)
    return folder / "bin" / "python"


def installed_files(python: Path) -> dict[Path, bytes]:
    (package,) = python.parents[1].glob("lib/*/site-packages/xspde")
    paths = (path for path in package.rglob("*") if "__pycache__" not in path.parts)
    return {path: path.read_bytes() for path in paths if path.is_file()}


def build(folder: str) -> Path:
    """Make the sdist and from it the wheel, check what they hold, and return the wheel."""
    python = new_python(Path(folder, "builder"))
    subprocess.run([python, *PIP, "install", "build"], check=True)
    subprocess.run([python, "-m", "build", "--outdir", folder, ROOT], check=True, cwd=folder)
    (sdist,) = Path(folder).glob("*.tar.gz")
    (wheel,) = Path(folder).glob("*.whl")
    with tarfile.open(sdist) as archive:
        in_sdist = {name.partition("/")[2] for name in archive.getnames()}
    with zipfile.ZipFile(wheel) as archive:
        in_wheel = {name for name in archive.namelist() if ".dist-info/" not in name}
    # The data under the GPL, and all that is made from them, lie outside the package.
    stray = {name for name in in_sdist | in_wheel if not name.startswith("xspde/")}
    assert stray <= BESIDE_THE_PACKAGE, stray - BESIDE_THE_PACKAGE
    assert in_wheel == in_sdist - stray, in_wheel ^ (in_sdist - stray)
    return wheel


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    example += (
        f"\nassert fit.converged and not xspde.__file__.startswith({str(ROOT)!r})\nprint(fit)"
    )
    with tempfile.TemporaryDirectory() as folder:
        wheel = build(folder)
        python = new_python(Path(folder, "env"))
        proven = None
        for source in (["--only-binary=:all:", wheel], [f"git+{ROOT.as_uri()}"]):
            subprocess.run([python, *PIP, "install", *source], check=True)
            # The same files would only compile the same kernels again.
            if (files := installed_files(python)) != proven:
                subprocess.run([python, "-c", example], check=True, cwd=folder)
                proven = files
            subprocess.run([python, *PIP, "uninstall", "--yes", "xspde"], check=True)

        path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
        environment = os.environ | {"PATH": path}
        subprocess.run(["bash", "binder/postBuild"], check=True, cwd=ROOT, env=environment)
        command = ["bash", ROOT / "binder/start", python, "-c", example]
        done = subprocess.run(command, check=True, cwd=folder, capture_output=True, text=True)
        assert "compiling" not in done.stderr, "postBuild left kernels to compile"


if __name__ == "__main__":
    main()
