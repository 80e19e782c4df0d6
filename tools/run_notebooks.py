"""Run the notebooks, and save them with outputs that a static viewer can show."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(notebook: nbformat.NotebookNode) -> None:
    resources = {"metadata": {"path": FOLDER}}
    options = {"timeout": 900, "record_timing": False, "store_widget_state": False}
    NotebookClient(notebook, resources=resources, **options).execute()


def main() -> None:
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(FOLDER.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        execute(notebook)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # Progress bars and the like belong to one run, and a widget to its kernel.
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
                for output in cell.outputs:
                    output.get("data", {}).pop(WIDGET, None)
        nbformat.write(notebook, path)
        print(path.name)


if __name__ == "__main__":
    main()
