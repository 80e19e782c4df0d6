"""The docs' examples run, and the reference lists exactly the public interface."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest
import write_combinations
from conftest import ROOT

import xspde
from xspde.accessor import SPDEAccessor
from xspde.model import model

PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text()
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
@pytest.mark.slow
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", plt.close)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[name], re.DOTALL)), names)
    assert any(isinstance(value, xspde.Fit | xspde.Model) for value in names.values())


@pytest.mark.parametrize("module", [model, xspde.priors, xspde.terms])
def test_docstrings(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        for target in re.findall(r"\]\((?!https://)([^)#]+)", text):
            assert ((ROOT / name).parent / target).exists(), (name, target)


@pytest.mark.parametrize(
    "owner", [SPDEAccessor, xspde.Fit, xspde.Model, xspde.Mesh, xspde.GMRF, xspde]
)
def test_the_reference_is_complete(owner):
    title = {SPDEAccessor: "Dataset.spde", xspde: "Functions"}.get(owner) or owner.__name__
    section = PAGES["docs/reference.md"].split(f"## {title}\n")[1].split("\n## ")[0]
    for name in (name for name in dir(owner) if not name.startswith("_")):
        member = getattr(owner, name)
        if inspect.isfunction(member) or inspect.ismethod(member):
            hidden = {"self", "coords", "geometry"} if owner is SPDEAccessor else {"self"}
            listed = ", ".join(p for p in inspect.signature(member).parameters if p not in hidden)
            assert f"`{name}({listed})`" in section
        else:
            assert name in (PAGES["docs/reference.md"] if owner is xspde else section)


def test_the_api_pages_cover_exactly_the_public_names():
    pages = "".join(text for name, text in PAGES.items() if name.startswith("docs/api/"))
    public = {
        "xarray::Dataset.spde",
        "xspde.sklearn.SPDERegressor",
        *(f"xspde.{name}" for name in xspde.__all__),
    }
    for module in (xspde.datasets, xspde.priors, xspde.terms):
        public.remove(module.__name__)
        public |= {f"{module.__name__}.{name}" for name in module.__all__}
    assert set(re.findall(r"\.\. auto\w+:: (\S+)", pages)) == public


def test_the_table_of_combinations_is_current():
    assert PAGES["docs/how-to/extensions.md"].endswith(write_combinations.section())


def test_the_guide_names_files_that_exist():
    paths = re.findall(r"`([\w/]+\.py)`", PAGES["docs/development.md"])
    assert paths
    for path in paths:
        assert (ROOT / path).exists() or (ROOT / "xspde" / path).exists(), path
