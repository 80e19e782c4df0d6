"""From the files, folders and arrays that users give to named arrays, none of which is loaded."""

import os
from collections.abc import Collection, Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xspde.common.messages import Code, SPDEValueError
from xspde.inputs.forms.tables import UNNAMED, Table, as_dataset
from xspde.inputs.pieces import corner
from xspde.inputs.rasters.raster import Raster, locate
from xspde.inputs.space import conventions, crs

_NETCDF = (".nc", ".nc4")
_SUFFIXES = (".tif", ".tiff", ".vrt", ".asc", ".img", ".jp2", *_NETCDF)
_MOST_LAYERS = 1000


class Layout(NamedTuple):
    """What the data call things, which their rasters may call so too."""

    coords: Sequence[str]
    labels: Collection[Hashable]  # of their replicates; a raster's other dimensions hold layers


def rasters_in(
    given: Table | str | os.PathLike[str], name: str | None, like: Layout
) -> Iterator[Raster]:
    """Each layer as a raster."""
    if not isinstance(given, str | os.PathLike):
        yield from _layers(given, name, like)
        return
    path = Path(given).expanduser()
    files = [path]
    if path.is_dir():
        visible = (file for file in path.iterdir() if not file.name.startswith("."))
        files = sorted(file for file in visible if file.suffix.lower() in _SUFFIXES)
        if not files:
            raise SPDEValueError(
                f"The folder {str(path)!r} has no rasters.",
                f"Their names must end in one of {', '.join(_SUFFIXES)}.",
            )
    for file in files:
        yield from _layers(_opened(file), name, like)


def _opened(file: Path) -> xr.Dataset | xr.DataArray:
    try:
        if file.suffix.lower() in _NETCDF:
            return xr.open_dataset(file.resolve(), cache=False, decode_coords="all")
        import rioxarray

        return rioxarray.open_rasterio(file.resolve(), cache=False).rename(file.stem)
    except ImportError:
        raise ImportError("Raster files need rioxarray. Install the extra xspde[geo].") from None
    except (OSError, ValueError) as error:
        raise SPDEValueError(
            f"The covariate {file.stem!r} cannot be read from {str(file)!r}: {error}",
            "Replace that file, or leave it out.",
            names=[file.stem],
        ) from error


def _layers(table: Table, name: str | None, like: Layout) -> Iterator[Raster]:
    ds = as_dataset(table)
    positions = locate(corner(ds), name or ", ".join(map(str, ds.data_vars)), like.coords).names
    ds = ds.set_coords(
        [*positions, *(k for k, v in ds.variables.items() if crs.is_grid_mapping(v))]
    )
    space = {dim for position in positions for dim in ds[position].dims}
    keys = [key for key in ds.data_vars if space <= set(ds[key].dims)]
    keys = [key for key in keys if not conventions.is_geometry(ds.variables[key])]
    if not keys:
        raise SPDEValueError(f"covariates has a grid in {list(positions)} without any values.")
    for key in keys:
        own = str(key) if name is None else name if len(keys) == 1 else f"{name}_{key}"
        # Of the other coordinates, a scalar time would be taken for that of a target.
        wanted = {*positions, *ds[key].dims}
        idle = [k for k, v in ds.coords.items() if k not in wanted and not crs.is_grid_mapping(v)]
        for layer_name, layer in _split(
            ds[key].drop_vars(idle, errors="ignore"), own, space, like.labels
        ):
            if layer_name == UNNAMED:
                raise SPDEValueError(
                    "A raster among the covariates has no name.",
                    Code("Give it one, as in covariates={'elevation': raster}."),
                )
            yield Raster(
                layer_name, layer.to_dataset(name=layer_name).assign_attrs(ds.attrs), positions
            )


def _split(
    array: xr.DataArray, name: str, space: set[Hashable], labels: Collection[Hashable]
) -> Iterator[tuple[str, xr.DataArray]]:
    """A layer for each band, named by its description or else by its label."""
    dim = next((dim for dim in array.dims if dim not in space and dim not in labels), None)
    if dim is None:
        yield name, array
        return
    count = array.sizes[dim]
    if count > _MOST_LAYERS:
        raise SPDEValueError(
            f"The covariate {name!r} has {count:,} layers along {dim!r}, which the data lack.",
            f"Average them, or name the data's {dim!r} with time or replicates.",
            names=[name, dim],
        )
    described = np.atleast_1d(array.attrs.get("long_name", ())).tolist()
    is_described = count > 1 and len(set(described)) == count and all(described)
    for k, label in enumerate(described if is_described else array[dim].to_index().astype(str)):
        layer = array.isel({dim: k}, drop=True)
        if is_described:
            layer = layer.assign_attrs(long_name=label)
        own = label if name == UNNAMED and count > 1 else f"{name}_{label}" if count > 1 else name
        yield from _split(layer, own, space, labels)
