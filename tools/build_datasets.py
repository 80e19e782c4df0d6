"""Rebuild the example data from the sample files of Debian's libncarg-data.

apt-get download libncarg-data
dpkg-deb -x libncarg-data_*.deb ncarg
python tools/build_datasets.py ncarg/usr/share/ncarg/data/cdf
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

ROOT = Path(__file__).parents[1]
STORM_HOUR = 72  # The low lies off the east coast.
DAY = pd.Timestamp("1995-03-18")
MEASURED = {"temperature": "T", "dew_point": "TD", "pressure": "PSL"}
COLUMNS = {"lon": "lon", "lat": "lat", **MEASURED, "elevation": "elev"}
LIMITS = {"temperature": (-45, 45), "dew_point": (-55, 35), "pressure": (940, 1070)}

ATTRIBUTES = {
    name: {"units": units, "long_name": long_name, "standard_name": standard_name}
    for name, units, long_name, standard_name in [
        ("lon", "degrees_east", "longitude", "longitude"),
        ("lat", "degrees_north", "latitude", "latitude"),
        ("temperature", "degC", "air temperature", "air_temperature"),
        ("dew_point", "degC", "dew point", "dew_point_temperature"),
        ("pressure", "hPa", "sea-level pressure", "air_pressure_at_mean_sea_level"),
        ("elevation", "m", "station elevation", "surface_altitude"),
    ]
}


def read(path: Path) -> xr.Dataset:
    return xr.load_dataset(path, engine="scipy", decode_times=False)


def text(variable: xr.DataArray) -> list[str]:
    return [value.split(b"\0")[0].decode().strip() for value in variable.values.ravel()]


def describe(data: xr.Dataset, title: str, files: str, comment: str) -> xr.Dataset:
    for name in ATTRIBUTES.keys() & data.variables.keys():
        data[name].attrs = ATTRIBUTES[name]
    return data.assign_attrs(
        Conventions="CF-1.8",
        title=title,
        source=f"{files}, sample data of the NCAR Command Language 6.6.2",
        license="Copyright University Corporation for Atmospheric Research. See NOTICE.",
        comment=comment,
    )


def reports(folder: Path, hour: int) -> pd.DataFrame:
    """One plausible report for each site of the contiguous United States."""
    raw = read(folder / f"950318{hour:02}_sao.cdf")
    # The source has single precision, so further decimals are noise.
    table = pd.DataFrame({k: raw[v].values.astype(float).round(2) for k, v in COLUMNS.items()})
    table["station"] = text(raw["id"])
    times = pd.to_datetime(text(raw["time"]), format="%Y %m %d %H:%M UTC", errors="coerce")
    table["time"] = DAY + pd.Timedelta(hours=hour)
    table["delay"] = abs(times - table["time"])
    table = table[
        pd.Series(text(raw["region"])).str.endswith(" US")
        & table["lon"].between(-125, -66)
        & table["lat"].between(24, 49.5)
        & table["elevation"].notna()
    ].copy()

    for name, (low, high) in LIMITS.items():
        table[name] = table[name].where(table[name].between(low, high))
    table["dew_point"] = table["dew_point"].mask(table["dew_point"] > table["temperature"])

    # Many stations report twice. Keep the fullest report, then the timeliest, then the last sent.
    table["gaps"] = table[list(MEASURED)].isna().sum(axis=1)
    table = table[table["gaps"] < len(MEASURED)].rename_axis("report")
    table = table.sort_values(["gaps", "delay", "report"], ascending=[True, True, False])
    return table.drop_duplicates("station").drop_duplicates(["lon", "lat"]).sort_values("station")


def hourly(folder: Path) -> pd.DataFrame:
    """The long table of the notebooks."""
    table = pd.concat(reports(folder, hour) for hour in range(24))
    table = table[table["lon"].between(-104, -90) & table["lat"].between(37, 46)]
    table = table[table["delay"] <= pd.Timedelta(minutes=30)]
    table = table.dropna(subset=["temperature", "dew_point"], how="all")
    return table[["station", "time", "lon", "lat", "temperature", "dew_point"]]


def surface(folder: Path) -> xr.Dataset:
    table = reports(folder, 12)
    data = xr.Dataset(
        {name: ("station", table[name].to_numpy()) for name in COLUMNS},
        coords={"station": table["station"].to_numpy(dtype=str)},
    ).set_coords(["lon", "lat"])
    data["station"].attrs = {"long_name": "station identifier", "standard_name": "platform_id"}
    return describe(
        data,
        "Surface reports from the contiguous United States, 1995-03-18 12:00 UTC",
        "95031812_sao.cdf",
        "One report for each site. Many positions are given only to 0.1 degree.",
    )


def storm(folder: Path) -> xr.Dataset:
    t, p = (read(folder / f"{letter}storm.cdf").sel(timestep=STORM_HOUR) for letter in "TP")
    t, p = xr.align(t, p, join="exact")
    start = pd.to_datetime(text(t["reftime"])[0], format="%Y %m %d %H:%M")
    data = xr.Dataset(
        {
            "temperature": (("lat", "lon"), (t["t"].values.astype(float) - 273.15).round(2)),
            "pressure": (("lat", "lon"), (p["p"].values.astype(float) / 100).round(2)),
        },
        coords={name: t[name].values.astype(float) for name in ("lat", "lon")},
    )
    return describe(
        data,
        f"Winter storm over North America, {start + pd.Timedelta(hours=STORM_HOUR):%Y-%m-%d %H:%M}",
        "Tstorm.cdf and Pstorm.cdf",
        "The source states no units or levels. Kelvin, pascals at sea level and time steps "
        "in hours were inferred from its values. The temperature is too warm over the "
        "mountains to be that at the ground.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder that holds the .cdf files")
    parser.add_argument("--output", type=Path, default=ROOT / "xspde/datasets")
    arguments = parser.parse_args()
    for build in (storm, surface):
        data = build(arguments.folder)
        # CF allows no missing values in coordinates.
        encoding = {name: {"_FillValue": None} for name in ("lon", "lat")}
        path = arguments.output / f"{build.__name__}.nc"
        data.to_netcdf(path, engine="scipy", encoding=encoding)
        print(path.name, {name: int(np.isfinite(data[name]).sum()) for name in data})
    hourly(arguments.folder).to_csv(ROOT / "notebooks/data/hourly_reports.csv", index=False)


if __name__ == "__main__":
    main()
