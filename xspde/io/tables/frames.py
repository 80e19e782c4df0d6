"""Tables whose columns have types already: DataFrames, and the point layers of GIS files."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.inputs.forms.tables import as_dataset
from xspde.io.tables.cells import Cell, Column

LAYER_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb")

# What pandas calls a column of text, or of text among numbers.
_TEXT = ("string", "mixed", "mixed-integer")


def read_layer(path: Path, layer: str | int | None, encoding: str | None) -> pd.DataFrame:
    """A GIS file's layer, as a GeoDataFrame."""
    try:
        import geopandas
    except ImportError:
        raise ImportError(
            f"Reading a {path.suffix} file needs geopandas. Install the extra xspde[geo]."
        ) from None
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
    if layer is None and len(layers) == 1:
        layer = layers[0]
    elif isinstance(layer, int) and 0 <= layer < len(layers):
        layer = layers[layer]
    if layer not in layers:
        raise SPDEValueError(
            f"{path.name!r} has the layers {layers}.",
            Phrase("Name one in ", Argument("sheet"), "."),
        )
    options = {} if encoding is None else {"encoding": encoding}
    return geopandas.read_file(path, layer=layer, **options)


def split(frame: pd.DataFrame) -> tuple[list[Column], xr.Dataset]:
    """A frame's columns of text, which may hold dates or limits, and a Dataset of the others."""
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels).reset_index(drop=True).rename(columns=str)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise SPDEValueError(
            f"The table has several columns {repeated!r}.", "Rename them.", names=[repeated]
        )

    ds = as_dataset(frame)
    ds = ds.drop_vars(list(ds.dims), errors="ignore")  # the numbers of the rows
    text = [name for name in ds.data_vars if pd.api.types.infer_dtype(frame[name]) in _TEXT]
    lines = list(range(1, len(frame) + 1))
    columns = [Column(str(name), "", list(map(_cell, frame[name])), lines) for name in text]
    return columns, ds.drop_vars(text)


def _cell(value: object) -> Cell:
    if pd.isna(value) is True:
        return ""
    return float(value) if isinstance(value, int | float | np.number) else str(value).strip()
