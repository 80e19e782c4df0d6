"""A fit as one NetCDF-4 file. docs/storage.md describes the format."""

import hashlib
import json
import os
import shutil
import uuid
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xspde.common import SPDEWarning
from xspde.engines.posterior import Posterior
from xspde.engines.resolution import Meshing
from xspde.estimation.estimate import Estimate
from xspde.estimation.uncertainty import Alternative
from xspde.fitting.settings import mean_prior
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.io.fits import record as encoding
from xspde.mesh import sphere
from xspde.mesh.mesh import Mesh
from xspde.model.parameters import Parameters
from xspde.results.fit import Fit

VERSION = 1
_CELLS = {1: "edge", 2: "face", 3: "volume"}


def write(fit: Fit, path: str | os.PathLike[str]) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Make it first.")
    stored = _to_dataset(fit)
    # Beside the target, so that the last step is a rename: the old file stays whole until then.
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        packed = {
            n: {"zlib": True}
            for n, v in stored.variables.items()
            if v.dtype.kind in "fiu" and v.ndim
        }
        stored.to_netcdf(partial, engine="netcdf4", encoding=packed)
        with netCDF4.Dataset(partial, "a") as file:
            file.xspde_checksum = _checksum(file)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def open_fit(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.to_netcdf` stored. It predicts and validates as the original did."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {str(source)!r}.")
    damaged = f"{str(source)!r} is damaged, or is not NetCDF. Restore it from a copy, or fit again."
    try:
        with netCDF4.Dataset(source) as file:
            version = getattr(file, "xspde_format_version", None)
            known = isinstance(version, int | np.integer) and version == VERSION
            whole = known and _checksum(file) == getattr(file, "xspde_checksum", None)
    except (OSError, RuntimeError, UnicodeError, AttributeError, ValueError) as error:
        raise ValueError(damaged) from error
    if version is None:
        raise ValueError(
            f"{str(source)!r} is NetCDF, but not a fit stored by xspde. Open it with "
            "xarray.open_dataset."
        )
    if isinstance(version, int | np.integer) and version > VERSION:
        raise ValueError(
            f"{str(source)!r} has format version {version}, from a newer xspde. This one reads up "
            f"to version {VERSION}. Upgrade xspde."
        )
    if not whole:
        raise ValueError(damaged)
    return _from_dataset(xr.load_dataset(source, engine="netcdf4", decode_timedelta=True))


def _checksum(file: Any) -> str:
    """SHA-256 of each variable's name and raw values, in the order of the names."""
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    digest = hashlib.sha256()
    for name in sorted(file.variables):
        values = np.asarray(file[name][...])
        digest.update(name.encode())
        if values.dtype.kind in "OU":
            digest.update("\0".join(values.ravel()).encode())
        else:
            digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _to_dataset(fit: Fit) -> xr.Dataset:
    result, source = fit._estimate, fit._inputs.dataset
    posterior, meshing = result.posterior, result.posterior.meshing
    # Users' names go into the record, because NetCDF forbids some and ours could clash with others.
    dims = {dim: f"dim_{k}" for k, dim in enumerate(source.dims)}
    arrays: dict[str, Any] = {}
    listing = []
    for k, (name, values) in enumerate(source.variables.items()):
        listing.append({"name": name, "coordinate": name in source.coords, "attrs": values.attrs})
        arrays[f"data_{k}"] = (
            [dims[dim] for dim in values.dims],
            values.values,
            {"long_name": str(name)},
        )
    for s, mesh in enumerate(meshing.meshes if meshing else ()):
        arrays |= _ugrid(f"mesh_{s}", mesh)
    record = {
        "dimensions": list(dims),
        "data": listing,
        "options": asdict(fit._inputs.options),
        "settings": fit._settings and encoding.encode_settings(fit._settings),
        "process": encoding.encode_process(posterior.process),
        "nugget": posterior.nugget,
        "meshing": meshing
        and {
            "closed": [mesh.closed for mesh in meshing.meshes],
            "trusted": [edge if np.isfinite(edge) else None for edge in meshing.trusted],
            "submesh": meshing.submesh,
            "coarsened": meshing.coarsened,
        },
        "alternatives": [
            {"process": encoding.encode_process(a.process), "nugget": a.nugget, "offset": a.offset}
            for a in result.alternatives
        ],
        "summary": fit._table,
        "log_likelihood": fit.log_likelihood,
        "parameters": result.count,
        "converged": fit.converged,
        "notes": fit.notes,
        "nugget_trace": result.nugget_trace,
    }
    arrays["fit"] = (
        (),
        json.dumps(record, default=encoding.plain),
        {"long_name": "the fit, as JSON"},
    )
    attrs = {"Conventions": "UGRID-1.0", "title": "xspde fit", "xspde_format_version": VERSION}
    return xr.Dataset(arrays, attrs=attrs)


def _ugrid(name: str, mesh: Mesh) -> dict[str, Any]:
    node, kind = f"{name}_node", _CELLS[mesh.dim]
    arrays: dict[str, Any] = {
        f"{node}_{axis}": (node, values) for axis, values in zip("xyz", mesh.nodes.T, strict=False)
    }
    axes = list(arrays)
    if mesh.geometry == "sphere":
        lon, lat = sphere.to_lonlat(mesh.nodes).T
        axes = [f"{node}_lon", f"{node}_lat"]
        arrays[axes[0]] = node, lon, {"standard_name": "longitude", "units": "degrees_east"}
        arrays[axes[1]] = node, lat, {"standard_name": "latitude", "units": "degrees_north"}
    role = f"{kind}_node_connectivity"
    dims = f"{name}_{kind}", f"{name}_corner"
    arrays[f"{name}_cells"] = dims, mesh.cells.astype(np.int32), {"cf_role": role, "start_index": 0}
    attrs = {"cf_role": "mesh_topology", "topology_dimension": mesh.dim}
    attrs |= {"node_coordinates": " ".join(axes), role: f"{name}_cells"}
    if mesh.dim == 3:
        flags = {
            "cf_role": "volume_shape_type",
            "flag_values": np.int8(0),
            "flag_meanings": "tetrahedron",
        }
        arrays[f"{name}_shapes"] = dims[0], np.zeros(len(mesh.cells), np.int8), flags
        attrs["volume_shape_type"] = f"{name}_shapes"
    return arrays | {name: ((), np.int32(0), attrs)}


def _from_dataset(stored: xr.Dataset) -> Fit:
    record = json.loads(stored["fit"].item())
    dims = {f"dim_{k}": dim for k, dim in enumerate(record["dimensions"])}
    parts: tuple[dict[str, Any], dict[str, Any]] = {}, {}
    for k, entry in enumerate(record["data"]):
        values = stored[f"data_{k}"]
        parts[entry["coordinate"]][entry["name"]] = (
            [dims[str(d)] for d in values.dims],
            values.values,
            entry["attrs"],
        )
    options = DataOptions(
        **record["options"] | {"variables": tuple(record["options"]["variables"])}
    )
    settings: Any = record["settings"] and encoding.decode_settings(record["settings"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SPDEWarning)  # they were given when the fit was made
        inputs = Inputs(xr.Dataset(*parts), options, fixed=settings and settings.fixed)
    meshing = None
    if own := record["meshing"]:
        meshes = tuple(_mesh(stored, f"mesh_{s}", closed) for s, closed in enumerate(own["closed"]))
        trusted = tuple(edge or np.inf for edge in own["trusted"])
        meshing = Meshing(meshes, trusted, own["submesh"], own["coarsened"])
    posterior = Posterior(
        inputs.data,
        Parameters(encoding.decode_process(record["process"]), np.array(record["nugget"])),
        meshing,
        settings and mean_prior(inputs, settings.prior),
    )
    alternatives = [
        Alternative(encoding.decode_process(a["process"]), np.array(a["nugget"]), a["offset"])
        for a in record["alternatives"]
    ]
    result = Estimate(
        posterior,
        record["summary"],
        record["parameters"],
        record["converged"],
        alternatives=alternatives,
        nugget_trace=record["nugget_trace"],
    )
    return Fit(
        inputs, settings, result, record["summary"], record["log_likelihood"], record["notes"]
    )


def _mesh(stored: xr.Dataset, name: str, closed: bool) -> Mesh:
    axes = [stored[key].values for axis in "xyz" if (key := f"{name}_node_{axis}") in stored]
    return Mesh(np.column_stack(axes), stored[f"{name}_cells"].values, closed=closed)
