"""The small parts of a fit as plain values for JSON. docs/storage.md describes them."""

from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from xspde.fitting.settings import Settings
from xspde.model.gneiting import MaternProcess
from xspde.model.process import Process, SystemSum
from xspde.model.system import System

_SYSTEM = ("b", "kappa", "alpha", "noise_alpha", "noise_kappa", "coupled")
_MATERN = ("colocated", "kappa", "nu")


def plain(value: Any) -> Any:
    """What `json` cannot write by itself."""
    if isinstance(value, xr.DataArray) and value.dims == ("variable",):
        return dict(zip(value["variable"].values.tolist(), value.values.tolist(), strict=True))
    return (
        dict(value)
        if hasattr(value, "items") and not hasattr(value, "index")
        else np.asarray(value).tolist()
    )


def encode_process(process: Process) -> dict[str, Any]:
    if isinstance(process, MaternProcess):
        return {"dim": process.dim, "matern": {key: getattr(process, key) for key in _MATERN}}
    assert isinstance(process, SystemSum)
    systems = [{key: getattr(s, key) for key in (*_SYSTEM, "stretch")} for s in process.systems]
    return {"dim": process.dim, "systems": systems, "shift": process.shift}


def decode_process(stored: dict[str, Any]) -> Process:
    if "matern" in stored:
        colocated, kappa, nu = (np.array(stored["matern"][key]) for key in _MATERN)
        return MaternProcess(colocated, kappa, nu, stored["dim"])
    systems = tuple(
        System(
            **{key: np.array(own[key]) for key in _SYSTEM},
            dim=stored["dim"],
            stretch=own["stretch"] and tuple(own["stretch"]),
        )
        for own in stored["systems"]
    )
    return SystemSum(systems, stored["shift"] and np.array(stored["shift"]))


def encode_settings(settings: Settings) -> dict[str, Any]:
    stored = {field.name: getattr(settings, field.name) for field in fields(settings)}
    if not isinstance(settings.prior, str):
        stored["prior"] = {name: _encode_prior(name, own) for name, own in settings.prior.items()}
    return stored


def decode_settings(stored: dict[str, Any]) -> Settings:
    prior = stored["prior"]
    if not isinstance(prior, str):
        prior = {name: _decode_prior(own) for name, own in prior.items()}
    return Settings(**stored | {"prior": prior})


def _encode_prior(name: str, frozen: Any) -> dict[str, Any]:
    family = frozen.dist.name
    if type(getattr(stats, str(family), None)) is not type(frozen.dist):
        raise ValueError(
            f"The prior of {name} is not one of SciPy's named distributions, and only those can be "
            "stored without pickle. Fit with a named one, or store "
            "ds.spde.condition(fit.model, nugget=fit.nugget)."
        )
    return {"family": family, "args": frozen.args, "kwds": frozen.kwds}


def _decode_prior(stored: dict[str, Any]) -> Any:
    family = getattr(stats, stored["family"], None)
    # A file must not be able to call just any function.
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"SciPy has no distribution {stored['family']!r}")
    return family(*stored["args"], **stored["kwds"])
