"""The files of the workbench, which lie in the notebook's folder so that its code finds them."""

import itertools
import os
import re
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path, PureWindowsPath

TEXT = (".csv", ".tsv", ".txt", ".dat")
LAYERS = (".gpkg", ".shp", ".geojson", ".json", ".fgb")
NETCDF = (".nc", ".nc4", ".cdf")
GEOTIFF = (".tif", ".tiff")
DATA = (*TEXT, ".xlsx", *LAYERS, *NETCDF, *GEOTIFF)
OUTLINES = (*TEXT, ".xlsx", *LAYERS, ".zip")
SIDECARS = (".shx", ".dbf", ".prj", ".cpg")  # of a shapefile

UPLOADS = "uploads"
_MOST_LISTED = 200


def nearby(suffixes: Collection[str]) -> list[Path]:
    """The files with these suffixes in the notebook's folder, and in those directly inside it."""
    found = (
        path
        for path in itertools.chain(Path().glob("*"), Path().glob("[!.]*/*"))
        if path.suffix.lower() in suffixes and not path.name.startswith(".")
    )
    return sorted(itertools.islice(found, _MOST_LISTED))


def keep_upload(files: Mapping[str, bytes], suffixes: Collection[str]) -> Path:
    """Save uploaded files, and return the path of the one that has one of the suffixes."""
    files = {PureWindowsPath(name).name: content for name, content in files.items()}
    wanted = [name for name in files if Path(name).suffix.lower() in suffixes]
    if len(wanted) != 1:
        raise ValueError(
            f"Upload one file that ends in {', '.join(suffixes)}, and with a shapefile its other "
            f"parts. This was {', '.join(files)}."
        )
    if all(_holds(Path(name), content) for name, content in files.items()):
        return Path(wanted[0])
    return keep(files, UPLOADS) / wanted[0]


def keep(files: Mapping[str, bytes], folder_name: str) -> Path:
    """Save files side by side, and return their folder. No other file is ever overwritten."""
    parent = Path() if os.access(Path(), os.W_OK) else Path(tempfile.mkdtemp())
    for attempt in itertools.count(1):
        folder = parent / (folder_name if attempt == 1 else f"{folder_name}-{attempt}")
        paths = {folder / name: content for name, content in files.items()}
        is_free = all(not path.exists() or _holds(path, content) for path, content in paths.items())
        if is_free and not folder.is_file():
            break
    folder.mkdir(exist_ok=True)
    for path, content in paths.items():
        if not path.exists():
            path.write_bytes(content)
    return folder


def safe_name(name: str) -> str:
    """A variable's name as one that a file, or a variable in a NetCDF file, can have."""
    return re.sub(r"\W+", "_", name.replace("/", " per ")).strip("_") or "value"


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
