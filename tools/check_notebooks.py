"""Run the notebooks without saving them. Each must draw, give no warning, and fit into Binder."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from run_notebooks import FOLDER, execute

# A cell's value arrives whole, where printed text can arrive in pieces.
PEAK = """import resource, sys
resource.getrusage(0).ru_maxrss * (1 if sys.platform == "darwin" else 1024)"""
MOST_BYTES = 1.7e9  # the server needs the rest of Binder's 2 GB
AT_ONCE = 2


def check(path: Path) -> str:
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(PEAK))
    execute(notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    warnings = [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert not warnings, (path.name, warnings)
    assert any("image/png" in output.get("data", {}) for output in outputs), path.name
    peak = int(outputs[-1].data["text/plain"])
    assert peak < MOST_BYTES, (path.name, peak)
    return f"{path.name} ran in {peak / 1e9:.2f} GB"


def main() -> None:
    paths = [Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb"))
    with ProcessPoolExecutor(AT_ONCE) as pool:
        for line in pool.map(check, paths):
            print(line, flush=True)


if __name__ == "__main__":
    main()
