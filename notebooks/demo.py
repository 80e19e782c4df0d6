"""Fit the paper's weather data, print the table and save the maps. Run by `make demo`."""

from pathlib import Path

import pandas as pd

import xspde  # noqa: F401

ds = pd.read_csv(Path(__file__).parent / "data" / "pacific_northwest.csv").to_xarray()
ds.pressure.attrs.update(units="Pa", long_name="pressure error")
ds.temperature.attrs.update(units="°C", long_name="temperature error")

fit = ds.spde.fit(["pressure", "temperature"])
print(fit)
fit.plot().savefig("demo.png", dpi=110)
print("\nThe maps are in demo.png.")
