"""A fit as a Dataset: the data and meshes as arrays, and the rest as one record of JSON."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import xarray as xr

from xspde.common import SPDEWarning
from xspde.engines.budget import Budget, planned
from xspde.engines.data import Data
from xspde.engines.plan import EngineName, Plan
from xspde.engines.posterior import Posterior
from xspde.engines.tempering import Tempering
from xspde.engines.timeline import Tiles
from xspde.estimation.estimate import Estimate
from xspde.estimation.uncertainty import Alternative, Entry
from xspde.fitting.fitted import Fitted, Selection, SelectionLine
from xspde.fitting.mean import mean_prior
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.io.fits import (
    data,
    linearisation,
    options,
    pseudo_observations,
    rasters,
    ugrid,
    version1,
)
from xspde.model.process import Process, SystemSum
from xspde.parameters import vector
from xspde.parameters.group import Stored


def to_dataset(fitted: Fitted) -> xr.Dataset:
    estimate, posterior = fitted.estimate, fitted.posterior
    data_arrays, data_listing = data.store(fitted.inputs.dataset)
    mesh_arrays, meshing = ugrid.store(posterior.meshing)
    raster_arrays, raster_listings = rasters.store(fitted.inputs.rasters, rasters.COVARIATES)
    weight_arrays, weight_listings = rasters.store(fitted.inputs.weights, rasters.WEIGHTS)
    record = {
        **data_listing,
        "data_options": asdict(fitted.inputs.options),
        "rasters": raster_listings,
        "weights": weight_listings,
        "fit_options": options.store(fitted.options),
        "parameters": vector.store(posterior.parameters),
        "meshing": meshing,
        "plan": asdict(posterior.plan),
        "tempering": None if posterior.tempering is None else asdict(posterior.tempering),
        "alternatives": [
            {"parameters": vector.store(alternative.parameters), "offset": alternative.offset}
            for alternative in estimate.alternatives
        ],
        "summary": estimate.table,
        "log_likelihood": fitted.log_likelihood,
        "parameter_count": estimate.count,
        "converged": bool(estimate.converged),
        "notes": fitted.notes,
        "map_warnings": fitted.map_warnings,
        "nugget_trace": estimate.nugget_trace,
        "selection": _store_selection(fitted.selection),
    }
    text = xr.Variable((), json.dumps(record, default=_plain), {"long_name": "the fit, as JSON"})
    return xr.Dataset(
        {
            **data_arrays,
            **raster_arrays,
            **weight_arrays,
            **linearisation.store(fitted.inputs),
            **mesh_arrays,
            **pseudo_observations.store(fitted),
            "fit": text,
        }
    )


def from_dataset(stored: xr.Dataset, version: int) -> Fitted:
    record = json.loads(stored["fit"].item())
    if version == 1:
        record = version1.upgrade(record)

    fit_options = options.restore(record["fit_options"])
    data_options = DataOptions.restore(record["data_options"])
    fixed = None if fit_options is None else fit_options.fixed
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SPDEWarning)  # they were given when the fit was made
        inputs = Inputs(data.restore(stored, record), data_options, fixed=fixed)

    parameters = vector.restore(record["parameters"])
    inputs = linearisation.restore(stored, inputs.as_estimated(parameters)).with_rasters(
        rasters.restore(stored, record.get("rasters"), rasters.COVARIATES),
        rasters.restore(stored, record.get("weights"), rasters.WEIGHTS),
    )
    plan = _restore_plan(record, inputs.data, parameters.process)
    posterior = Posterior(
        pseudo_observations.restore(stored, inputs).in_tiles(plan.tiles),
        parameters,
        plan,
        ugrid.restore(stored, record["meshing"]),
        None if fit_options is None else mean_prior(inputs, fit_options),
        _restore_tempering(record.get("tempering")),
    )
    estimate = Estimate(
        posterior,
        table={name: Entry(*numbers) for name, numbers in record["summary"].items()},
        count=record["parameter_count"],
        converged=record["converged"],
        alternatives=[
            Alternative(vector.restore(entry["parameters"]), entry["offset"])
            for entry in record["alternatives"]
        ],
        nugget_trace=record["nugget_trace"],
    )
    notes, selection = tuple(record["notes"]), _restore_selection(record["selection"])
    map_warnings = tuple(record.get("map_warnings", ()))
    return Fitted(
        inputs, fit_options, estimate, record["log_likelihood"], notes, selection, map_warnings
    )


def _restore_plan(record: Stored, data: Data, process: Process) -> Plan:
    """Records before version 3 have only the engine and the tiles."""
    if "plan" in record:
        stored = record["plan"]
        return Plan(
            **stored | {"budget": Budget(*stored["budget"]), "tiles": Tiles(*stored["tiles"])}
        )
    tiles = Tiles(record["neighbours"], record["neighbours"])
    if record["asked_dense"] or not isinstance(process, SystemSum):
        return Plan("exact", Budget(0), tiles)
    engine: EngineName = "mesh-free" if record["meshing"] is None else "mesh"
    return Plan(engine, planned(data, process, None), tiles)


def _restore_tempering(stored: Stored | None) -> Tempering | None:
    """Records before version 3 have none."""
    if stored is None:
        return None
    return Tempering(**{name: np.array(numbers, float) for name, numbers in stored.items()})


def _store_selection(selection: Selection | None) -> Stored | None:
    if selection is None:
        return None
    lines = [line._asdict() for line in selection.lines]
    return {"candidates": lines, "sentences": selection.sentences, "code": selection.code}


def _restore_selection(stored: Stored | None) -> Selection | None:
    if stored is None:
        return None
    lines = tuple(SelectionLine(**line) for line in stored["candidates"])
    return Selection(lines, tuple(stored["sentences"]), stored["code"])


def _plain(value: object) -> Stored:
    """What `json` cannot write by itself."""
    if isinstance(value, xr.DataArray) and value.dims == ("variable",):
        return dict(zip(value["variable"].values.tolist(), value.values.tolist(), strict=True))
    if isinstance(value, Mapping):
        return dict(value)
    plain = np.asarray(value).tolist()
    # An attribute may be any object, of which only its text can be kept.
    return str(value) if plain is value or isinstance(value, np.datetime64) else plain
