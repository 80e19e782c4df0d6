"""Run the README's example outside the checkout: from a wheel, a git URL and Binder's scripts."""

import os
import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    example += (
        f"\nassert fit.converged and not xspde.__file__.startswith({str(ROOT)!r})\nprint(fit)"
    )
    with tempfile.TemporaryDirectory() as folder:
        pip = ["-m", "pip", "--quiet"]
        subprocess.run([sys.executable, *pip, "wheel", "--no-deps", "-w", folder, ROOT], check=True)
        (wheel,) = Path(folder).glob("*.whl")
        stray = [name for name in zipfile.ZipFile(wheel).namelist() if not name.startswith("xspde")]
        assert not stray, stray
        venv.create(Path(folder, "env"), with_pip=True)
        python = Path(folder, "env", "bin", "python")
        for source in (["--only-binary=:all:", wheel], [f"git+{ROOT.as_uri()}"]):
            subprocess.run([python, *pip, "install", *source], check=True)
            subprocess.run([python, "-c", example], check=True, cwd=folder)
            subprocess.run([python, *pip, "uninstall", "--yes", "xspde"], check=True)

        path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
        environment = os.environ | {"PATH": path}
        subprocess.run(["bash", "binder/postBuild"], check=True, cwd=ROOT, env=environment)
        command = ["bash", ROOT / "binder/start", python, "-c", example]
        done = subprocess.run(command, check=True, cwd=folder, capture_output=True, text=True)
        assert "compiling" not in done.stderr, "postBuild left kernels to compile"


if __name__ == "__main__":
    main()
