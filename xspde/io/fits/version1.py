"""Reads the record of format version 1 by rewriting it as one of version 2."""

import numpy as np

from xspde.parameters.group import Stored

_UNCHANGED = (
    "dimensions",
    "data",
    "meshing",
    "summary",
    "log_likelihood",
    "converged",
    "notes",
    "nugget_trace",
)


def upgrade(old: Stored) -> Stored:
    return {key: old[key] for key in _UNCHANGED} | {
        "data_options": old["options"],
        "fit_options": old["settings"],
        "parameters": _by_group(old),
        "parameter_count": old["parameters"],
        "alternatives": [
            {"parameters": _by_group(entry), "offset": entry["offset"]}
            for entry in old["alternatives"]
        ],
    }


def _by_group(old: Stored) -> Stored:
    """Version 1 kept all the parameters but the nugget in one `process`."""
    process = old["process"]
    correlated = bool(np.triu(old["nugget"], 1).any())
    groups: Stored = {"nugget": {"covariance": old["nugget"], "correlated": correlated}}
    if "matern" in process:
        groups["matern"] = process["matern"] | {"dim": process["dim"]}
        return groups
    groups["systems"] = [system | {"dim": process["dim"]} for system in process["systems"]]
    groups["anisotropy"] = [system["stretch"] for system in process["systems"]]
    if process["shift"] is not None:
        groups["shift"] = process["shift"]
    return groups
