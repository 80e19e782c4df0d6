import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings
from matplotlib import pyplot

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first") and not item.get_closest_marker("slow"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _no_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _no_skips((yield))


def _no_skips(report):
    """CI installs everything, so there a skip means that something is broken."""
    if report.skipped and os.environ.get("XSPDE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def close_figures():
    """Open figures add up within a worker, until pyplot warns in whichever test comes next."""
    yield
    pyplot.close("all")


@pytest.fixture(params=["embedded", pytest.param("cholmod", marks=pytest.mark.slow)])
def backend(request, monkeypatch):
    if request.param == "cholmod":
        pytest.importorskip("sksparse")
    monkeypatch.setenv("XSPDE_BACKEND", request.param)
    return request.param


@pytest.fixture(scope="module")
def jupyter(tmp_path_factory):
    from lab import running

    with running(tmp_path_factory.mktemp("lab")) as server:
        yield server


@pytest.fixture
def lab(jupyter, tmp_path, monkeypatch):
    """JupyterLab in a browser, whose console must stay free of errors."""
    monkeypatch.chdir(tmp_path)
    jupyter.errors.clear()
    yield jupyter
    errors = list(jupyter.errors)
    jupyter.close_pages()
    assert errors == []


@pytest.fixture(scope="session")
def weather():
    return pd.read_csv(ROOT / "notebooks/data/pacific_northwest.csv").to_xarray()


@pytest.fixture(scope="session")
def weather_fit(weather):
    return weather.spde.fit(["pressure", "temperature"], mean="zero")
