"""The files of stored fits: beside other readers, in threads, on a full disk, and edited."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from conftest import ROOT

import xspde
from xspde.io.fits import checksum, file, netcdf, record
from xspde.results.fit import fitted_of

RELEASED = ROOT / "tests/release/data"
SAMPLES = {1: "dense-v1.nc", 2: "dense-v2.nc"}
PREAMBLE = f"""
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import numpy as np, xarray as xr, xspde
for version, name in {SAMPLES}.items():
    shutil.copyfile(Path({str(RELEASED)!r}, name), f"{{version}}.nc")
fit = xspde.open_fit("2.nc")
fit.to_netcdf("3.nc")
"""
BESIDE_XARRAY = """
for path in ("1.nc", "2.nc", "3.nc"):
    with xr.open_dataset(path) as look:
        assert len({repr(xspde.open_fit(path)) for _ in range(3)}) == 1
        fit.to_netcdf(path)
        assert repr(xspde.open_fit(path)) == repr(fit)
        assert np.isfinite(look.data_0).any()
with xr.open_dataset("3.nc") as look:
    assert all(xr.load_dataset("3.nc").identical(look) for _ in range(3))
"""
IN_THREADS = """
values = np.random.default_rng(0).random((40, 2000))
xr.Dataset({"a": (("i", "j"), values)}).to_netcdf("other.nc", encoding={"a": {"zlib": True}})
other = xr.open_dataset("other.nc", cache=False)

def work(k):
    assert all((other.a[i].values == values[i]).all() for i in range(40))
    fit.to_netcdf("3.nc")
    assert xspde.datasets.load("surface").sizes["station"] == 640
    return repr(xspde.open_fit(f"{2 + k % 2}.nc"))

with ThreadPoolExecutor(4) as pool:
    assert set(pool.map(work, range(24))) == {repr(fit)}
"""
WITHOUT_ROOM = """
import errno, resource
whole, files = Path("3.nc").read_bytes(), set(Path().iterdir())
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
for room in (0, 100, len(whole) // 2, len(whole) - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        fit.to_netcdf("3.nc")
    except OSError as error:
        assert error.errno == errno.EFBIG and "3.nc" in str(error), error
    else:
        raise AssertionError(room)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path("3.nc").read_bytes() == whole and set(Path().iterdir()) == files
fit.to_netcdf("3.nc")
assert repr(xspde.open_fit("3.nc")) == repr(fit)
"""
EDITS = [
    ("scale_factor", 2.0),
    ("add_offset", 1.0),
    ("missing_value", 0),
    ("units", "days since 2000-01-01"),
    ("units", "hours"),
    ("dtype", "bool"),
    ("_Unsigned", "true"),
    ("coordinates", "data_0"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "program", [BESIDE_XARRAY, IN_THREADS, WITHOUT_ROOM], ids=["xarray", "threads", "no room"]
)
def test_python_survives_and_the_fits_stay_whole(program, tmp_path):
    command = [sys.executable, "-c", PREAMBLE + program]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()


@pytest.fixture(scope="module")
def fit():
    return xspde.open_fit(RELEASED / "families-v2.nc")


@pytest.mark.parametrize(
    ("owner", "name", "code"),
    [(Path, "touch", errno.EROFS), (file.os, "fsync", errno.ENOSPC)],
    ids=["read-only", "full"],
)
def test_a_failed_write_names_its_cause(fit, tmp_path, monkeypatch, owner, name, code):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")

    def fail(*_):
        raise OSError(code, "The system's words")

    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(OSError, match=r"system's words.*not stored.*fit\.nc") as caught:
        fit.to_netcdf(path)
    assert caught.value.errno == code
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_damaged_foreign_and_newer_files_are_told_apart(tmp_path):
    whole, path = (RELEASED / "fit-v1.nc").read_bytes(), tmp_path / "fit.nc"
    for content in (whole[: len(whole) // 2], b"", b"lon,lat\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            xspde.open_fit(path)
    path.write_bytes(whole)
    with netCDF4.Dataset(path, "a") as stored:
        stored["mesh_0_node_x"][3] += 1e-3
    with pytest.raises(ValueError, match="damaged"):
        xspde.open_fit(path)
    with netCDF4.Dataset(path, "a") as stored:
        stored.xspde_format_version = file.VERSION + 1
    with pytest.raises(ValueError, match="newer xspde"):
        xspde.open_fit(path)
    for engine in ("netcdf4", "scipy"):
        reference.simulated().to_netcdf(path, engine=engine)
        with pytest.raises(ValueError, match="not a fit"):
            xspde.open_fit(path)


@pytest.mark.parametrize(("written", "claimed"), [(1, 2), (2, 1), (2, 3), (3, 2), (3, "3")])
def test_an_edited_version_is_refused(fit, tmp_path, written, claimed):
    path = tmp_path / "fit.nc"
    if written in SAMPLES:
        shutil.copyfile(RELEASED / SAMPLES[written], path)
    else:
        fit.to_netcdf(path)
    with netCDF4.Dataset(path, "a") as stored:
        stored.xspde_format_version = claimed
    with pytest.raises(ValueError, match="damaged"):
        xspde.open_fit(path)


@pytest.mark.parametrize(
    "edit",
    [
        lambda stored: stored["data_0"].setncattr("scale_factor", 2.0),
        lambda stored: stored["data_0"].delncattr("_FillValue"),
        lambda stored: stored["stand_ins"].setncattr("propagated", "true"),
        lambda stored: stored.renameDimension("dim_0", "other"),
    ],
)
def test_the_checksum_covers_attributes_and_dimensions(fit, tmp_path, edit):
    fit.to_netcdf(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc", "a") as stored:
        edit(stored)
    with pytest.raises(ValueError, match="damaged"):
        xspde.open_fit(tmp_path / "fit.nc")


def test_the_checksum_covers_shapes_and_types():
    arrays = np.zeros((2, 3)), np.zeros((3, 2)), np.zeros((2, 3), np.int64)
    assert len({checksum.of(xr.Dataset({"a": (("i", "j"), a)}), 3) for a in arrays}) == 3


def contents(fit):
    return record.to_dataset(fitted_of(fit))


@pytest.mark.parametrize("name", ["plane-v1", "families-v2", "time-v2"])
@pytest.mark.parametrize(("key", "value"), EDITS)
@pytest.mark.slow_after_first
def test_an_attribute_added_to_an_earlier_format_has_no_effect(tmp_path, name, key, value):
    path = shutil.copyfile(RELEASED / f"{name}.nc", tmp_path / "fit.nc")
    before = contents(xspde.open_fit(path))
    with netCDF4.Dataset(path, "a") as stored:
        for variable in stored.variables.values():
            variable.setncattr(key, value)
    xr.testing.assert_identical(contents(xspde.open_fit(path)), before)


def store_as_version_2(fit, path, **encoding):
    contents(fit).assign_attrs(xspde_format_version=2).to_netcdf(path, encoding=encoding)
    digest = checksum.of(netcdf.read(path.read_bytes()), 2)
    with netCDF4.Dataset(path, "a") as stored:
        stored.xspde_checksum = digest


def test_an_edited_fill_value_in_version_2_hides_no_value(fit, tmp_path):
    value = fit.dataset.u.values.ravel()[0]
    store_as_version_2(fit, tmp_path / "fit.nc", data_0={"_FillValue": value})
    xr.testing.assert_identical(xspde.open_fit(tmp_path / "fit.nc").dataset.u, fit.dataset.u)


@pytest.mark.parametrize("propagated", [False, True])
def test_an_edited_approximation_in_version_2_has_no_effect(tmp_path, propagated):
    path = shutil.copyfile(RELEASED / "presence-v2.nc", tmp_path / "fit.nc")
    with netCDF4.Dataset(path, "a") as stored:
        stored["stand_ins"].propagated = str(not propagated).lower()
        if propagated:
            note = (
                "Laplace's approximation is poor for these data, as it is for rare events or sharp "
                "edges, so the fit uses expectation propagation instead."
            )
            text = json.dumps(json.loads(stored["fit"][...]) | {"notes": [note]})
            stored["fit"][...] = np.array(text, object)
    digest = checksum.of(netcdf.read(path.read_bytes()), 2)
    with netCDF4.Dataset(path, "a") as stored:
        stored.xspde_checksum = digest
    assert fitted_of(xspde.open_fit(path)).posterior.data.responses.propagated == propagated


def test_version_2_keeps_its_labels_and_refuses_another_unit_of_time(tmp_path):
    model = xspde.Model.from_matern("u", sd=1, range=0.5, time_scale=3)
    sites = reference.stations(np.random.default_rng(0).random((8, 2)))
    sites = sites.assign_coords(lead=pd.to_timedelta(range(5), unit="D"))
    ds = sites.spde.simulate(model, time="lead", seed=0)
    ds = ds.assign_coords(wet=("site", np.arange(8) < 3), code=("site", np.array([b"ab"] * 8)))
    fit, path = ds.spde.condition(model, nugget=0.1, time="lead"), tmp_path / "fit.nc"
    store_as_version_2(fit, path)
    again = xspde.open_fit(path).dataset
    xr.testing.assert_identical(again, fit.dataset)
    assert again.wet.dtype == bool
    with netCDF4.Dataset(path, "a") as stored:
        (lead,) = stored.get_variables_by_attributes(long_name="lead")
        lead.units = "hours"
    with pytest.raises(ValueError, match="damaged"):
        xspde.open_fit(path)
