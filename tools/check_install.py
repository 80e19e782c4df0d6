"""Install a wheel, then the last commit by its git URL, and run the README's example with each."""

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


if __name__ == "__main__":
    main()
