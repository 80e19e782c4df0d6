"""The notebooks as they are stored. `make check-notebooks` runs them."""

import json
import re
import tomllib

import nbformat
import pytest
import run_notebooks
import yaml
from conftest import ROOT

NOTEBOOKS = sorted(run_notebooks.FOLDER.glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, 4)
    assert "widgets" not in notebook.metadata
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert not [output for output in outputs if output.output_type == "error"]
    for output in outputs:
        output.get("data", {}).pop("image/png", None)  # base64 can spell anything
    assert not re.findall(rf"{re.escape(str(ROOT))}/|/tmp/|/home/|/Users/", json.dumps(outputs))


def test_binder_has_the_projects_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    optional = extras["cholmod"] + extras["geo"] + extras["lab"]
    wanted = {name.lower() for name in project["dependencies"] + optional}
    listed = yaml.safe_load((ROOT / "binder/environment.yml").read_text())["dependencies"]
    listed += listed.pop()["pip"]
    assert any(re.fullmatch(r"python=3\.1\d", name) for name in listed)
    assert wanted - {name.replace("-base", "") for name in listed} == {"nbclient", "xspde[geo]"}
