"""Rebuild the example data from the packages that hold their sources.

apt-get download libncarg-data r-cran-sp
dpkg-deb -x libncarg-data_*.deb ncarg
dpkg-deb -x r-cran-sp_*.deb sp
micromamba create -p ./extremes -c conda-forge --no-deps r-spatialextremes
micromamba create -p ./spbayes -c conda-forge --no-deps r-spbayes
pip install rdata pyproj

python tools/build_datasets.py ncl ncarg/usr/share/ncarg/data/cdf
python tools/build_datasets.py meuse sp/usr/lib/R/site-library/sp/data
python tools/build_datasets.py ushcn extremes/lib/R/library/SpatialExtremes/data
python tools/build_datasets.py pm10 spbayes/lib/R/library/spBayes/data
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

ROOT = Path(__file__).parents[1]
EXAMPLES = "xspde/datasets"
TABLES = "notebooks/data"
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


def write_ncl(folder: Path, root: Path) -> None:
    for build in (storm, surface):
        data = build(folder)
        # CF allows no missing values in coordinates.
        encoding = {name: {"_FillValue": None} for name in ("lon", "lat")}
        path = root / EXAMPLES / f"{build.__name__}.nc"
        data.to_netcdf(path, engine="scipy", encoding=encoding)
        print(path.name, {name: int(np.isfinite(data[name]).sum()) for name in data})
    hourly(folder).to_csv(root / TABLES / "hourly_reports.csv", index=False)


def read_r(path: Path) -> dict:
    import rdata  # nothing else in the project needs it

    return rdata.read_rda(path, default_encoding="ascii")


def write_meuse(folder: Path, root: Path) -> None:
    for name in ("meuse", "meuse.grid", "meuse.area"):
        table = read_r(folder / f"{name}.rda")[name]
        if isinstance(table, xr.DataArray):
            table = table.to_pandas()
        path = root / TABLES / f"{name.replace('.', '_')}.csv"
        table.to_csv(path, index=False, float_format="%.10g")


def write_ushcn(folder: Path, root: Path) -> None:
    """Each summer's highest temperature in the south-east, as a long table."""
    source = read_r(folder / "USHCNTemp.RData")
    sites = source["metadata"].set_index("station.id").query("lon > -95 and lat < 36.5")
    wide = source["maxima.summer"].to_pandas().rename_axis(index="year", columns="number")
    table = wide.unstack().dropna().rename("fahrenheit").reset_index()
    table = table.join(sites, on="number", how="inner")
    table["station"] = table["state"].astype(str) + table["number"]
    table["date"] = table["year"] + "-07-01"
    table["tmax"] = ((table["fahrenheit"] - 32) / 1.8).round(1)
    columns = ["station", "date", "lon", "lat", "elevation", "tmax"]
    table[columns].to_csv(root / TABLES / "summer_heat.csv", index=False)


def write_pm10(folder: Path, root: Path) -> None:
    """The stations and the model's grid, with the square roots undone."""
    import pyproj

    table = pd.read_csv(folder / "PM10.dat.tab.gz", sep="\t")
    to_degrees = pyproj.Transformer.from_crs(3035, 4326, always_xy=True)
    table["lon"], table["lat"] = to_degrees.transform(
        1e3 * table["x.coord"], 1e3 * table["y.coord"]
    )
    table["pm10"] = (table["pm10.obs"].fillna(table["pm10.ctm"]) ** 2).round(1)
    table = table.round({"lon": 3, "lat": 3})
    for is_model, rows in table.groupby(table["pm10.obs"].isna()):
        path = root / TABLES / f"pm10_{'model' if is_model else 'stations'}.csv"
        rows[["lon", "lat", "pm10"]].to_csv(path, index=False)


def main() -> None:
    writers = {"ncl": write_ncl, "meuse": write_meuse, "ushcn": write_ushcn, "pm10": write_pm10}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", choices=writers)
    parser.add_argument("folder", type=Path, help="the folder that holds the source's files")
    parser.add_argument("--output", type=Path, default=ROOT, help="the root of the tree to write")
    arguments = parser.parse_args()
    for folder in (EXAMPLES, TABLES):
        (arguments.output / folder).mkdir(parents=True, exist_ok=True)
    writers[arguments.source](arguments.folder, arguments.output)


if __name__ == "__main__":
    main()
