"""Programs and stored fits from every release keep working."""

import json
import re

import numpy as np
import pinned
import pytest
import xarray as xr

import xspde

INTERFACES = sorted(pinned.DATA.glob("interface-v*.json"))
STORED = sorted(path.stem.removesuffix("-results") for path in pinned.DATA.glob("*-results.nc"))
# Defaults that are spelt anew. This one is still 1 in two dimensions, the only ones where 1 works.
SAME_MEANING = {("Model.from_matern", "nu KEYWORD_ONLY 1"): "nu KEYWORD_ONLY None"}
# These draws took the signs of some eigenvectors, which rounding flips. Their law is unchanged.
ROUNDING_DECIDED = {"dense-v1": ["draw_u", "draw_v"]}
ADDED_SINCE = {"check_skill", "check_bias"}  # which the older records lack
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def figures(text, row):
    """The numbers on the line of a display that begins with a row's name, if there is one."""
    lines = [line.removeprefix(row) for line in text.splitlines() if line.startswith(f"{row} ")]
    return [float(number) for line in lines for number in NUMBER.findall(line)]


def check_display(fit, recorded):
    """It shows the recorded rows with their figures, and as many notes. Its words are free."""
    shown = repr(fit)
    expected = {row: figures(recorded, row) for row in fit.summary().index}
    assert any(expected.values())
    assert {row: figures(shown, row) for row in expected} == expected
    assert f"{fit.log_likelihood:.2f}" in shown and f"{fit.aic:.2f}" in shown
    # The records, which never change, mark notes and autofit's account by these words.
    assert len(fit.notes) == recorded.count("\nNote: ")
    assert all(isinstance(note, str) and note in shown for note in fit.notes)
    assert bool(fit.explanation) == ("\nautofit compared " in recorded)


@pytest.mark.parametrize("path", INTERFACES, ids=lambda path: path.stem)
def test_every_released_call_is_still_accepted(path):
    today = pinned.interface()
    for name, released in json.loads(path.read_text()).items():
        assert name in today
        if released is None:
            assert today[name] is None, name
            continue
        released = [SAME_MEANING.get((name, line), line) for line in released]
        assert [line for line in today[name] if line in released] == released, name
        for added in set(today[name]) - set(released):
            assert " KEYWORD_ONLY " in added and not added.endswith(" required"), (name, added)


@pytest.mark.parametrize("name", STORED)
@pytest.mark.slow_after_first
def test_a_stored_fit_gives_its_recorded_results(name, tmp_path):
    expected = xr.load_dataset(pinned.DATA / f"{name}-results.nc")
    stored, again = pinned.DATA / f"{name}.nc", tmp_path / "again.nc"
    fits = [xspde.open_fit(stored)]
    fits[0].to_netcdf(again)
    # An identical file could only give the same results again.
    if not xr.load_datatree(again).identical(xr.load_datatree(stored)):
        fits.append(xspde.open_fit(again))
    for own in fits:
        found = pinned.results(own).drop_vars(ROUNDING_DECIDED.get(name, []))
        found = found.drop_vars(ADDED_SINCE - set(expected))
        xr.testing.assert_allclose(found, expected[list(found)], rtol=1e-6, atol=1e-8)
        assert set(expected) - set(found) == set(ROUNDING_DECIDED.get(name, []))
        check_display(own, expected.attrs["text"])


@pytest.mark.parametrize("name", [name for name in STORED if not name.endswith("-v1")])
def test_a_stored_fit_gives_its_recorded_sums(name):
    expected = xr.load_dataset(pinned.DATA / f"{name}-sums.nc")
    found = pinned.sums(xspde.open_fit(pinned.DATA / f"{name}.nc"), noise=False)
    xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


# The other samples are too small to determine their parameters, so their paths may differ.
@pytest.mark.parametrize("name", ["plane", "sphere", "dense", "replicates", "coast"])
def test_fitting_again_gives_the_released_estimates(name):
    stored = xspde.open_fit(pinned.DATA / f"{name}-v1.nc")
    options = pinned.CASES[name]()[1] | {"mesh": stored.mesh}
    fit = stored.dataset.spde.fit(["u", "v"], progress=False, **options)
    expected, found = stored.summary(), fit.summary()
    assert list(found.index) == list(expected.index)
    assert fit.log_likelihood == pytest.approx(stored.log_likelihood, abs=0.1)
    np.testing.assert_array_less(abs(found.estimate - expected.estimate), 0.3 * expected.sd + 1e-9)


@pytest.mark.parametrize("name", ["grads", "feet"])
def test_a_stored_fit_keeps_the_positions_that_it_had(name, tmp_path):
    """Version 2 converted neither grads nor a compound CRS's heights."""
    expected = xr.load_dataset(pinned.DATA / f"{name}-v2-map.nc")
    xspde.open_fit(pinned.DATA / f"{name}-v2.nc").to_netcdf(tmp_path / "again.nc")
    at = expected.drop_vars(["u", "u_sd"])
    for axis in at.dims:
        at[axis].attrs.pop("units", None)  # it labelled the grads as degrees
    found = xspde.open_fit(tmp_path / "again.nc").predict(at)
    np.testing.assert_allclose(
        found[["u", "u_sd"]].to_array(), expected[["u", "u_sd"]].to_array(), rtol=1e-6
    )
