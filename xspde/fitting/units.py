"""The units that a fit computes in, and the options of `fit` converted to them."""

import re
from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from xspde.common import collected_warnings, quantities, units, warn
from xspde.common.messages import Argument, Phrase
from xspde.inputs.decoding import numbers
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.reading import read_inputs
from xspde.model.units import Units

_ROW = re.compile(r"(\w*)(?:\[(.*)\])?")  # a row's kind, and what it is of


def units_of(inputs: Inputs) -> Units:
    """The units of the coordinates, of the times, and of each variable on the model's scale."""
    variables = {}
    for name in inputs.names:
        unit = units.spelling(inputs.dataset[name].attrs.get("units"))
        if unit and not _is_logarithmic(inputs.options, name):
            variables[name] = f"sqrt({unit})" if inputs.options.transform[name] == "sqrt" else unit
    time = inputs.replicates.time
    time_unit = None if time is None else units.spelling(time.clock.unit)
    return Units(inputs.where.unit, time_unit, variables)


def warn_of_other_scales(model: Units, inputs: Inputs) -> None:
    """Warn where a model's unit shows that it is not of the scale that the data are put on."""
    off = model.off_the_scale_of(units_of(inputs))
    for name, unit in model.variables.items():
        if name in off or _is_logarithmic(inputs.options, name):
            warn(
                f"The model's sd of {name!r} is in {unit!r}, but the data are modelled on another "
                "scale, to which it cannot be converted. It is used as it is.",
                Phrase(
                    "Use the ",
                    Argument("transform"),
                    " and family that the model was made for, or a model without units.",
                ),
                names=[name],
            )


def plain_options(
    ds: xr.Dataset, options: DataOptions, dim: int | None, given: Mapping[str, object]
) -> dict[str, object]:
    """Those of the `given` keywords of `fit` that declare units, as numbers in the data's."""
    declaring = {
        name: given[name]
        for name in ("nugget", "noise_kappa", "fixed")
        if quantities.declared_unit(given.get(name))
    }
    if not declaring:
        return {}
    # Without the mean, whose fixed coefficients are among the numbers still to be converted.
    bare = replace(options, mean=dict.fromkeys(options.variables, "constant"), screen=False)
    with collected_warnings():
        own = units_of(read_inputs(ds, bare, dim=dim)[0])

    converted: dict[str, object] = {}
    for name, value in declaring.items():
        if name == "nugget":
            wanted = own.of(options.variables)
            converted[name] = quantities.plain_by_variable(name, value, wanted, difference=True)
        elif name == "noise_kappa":
            converted[name] = quantities.plain(name, value, own.per_length)
        elif isinstance(value, Mapping):
            converted[name] = {
                row: _plain_row(str(row), number, own, ds, options) for row, number in value.items()
            }
    return converted


def _plain_row(row: str, value: object, own: Units, ds: xr.Dataset, options: DataOptions) -> object:
    """The value at which a row of the summary is fixed, in the unit of that row."""
    kind, subject = _ROW.findall(row)[0]
    name = max((n for n in options.variables if f"{subject},".startswith(f"{n},")), default="")
    term, unit = subject[len(name) + 1 :], own.variables.get(name)
    is_level = row == f"mean[{name}]" and name and not numbers.is_difference(ds[name].attrs)
    if kind in ("range", "local_range", "bias_range") or kind.startswith("shift_"):
        unit = own.length
    elif kind in ("kappa", "noise_kappa"):
        unit = own.per_length
    elif kind in ("time_scale", "bias_time_scale"):
        unit = own.time
    elif kind in ("depth_range", "profile_range") and options.depth:
        unit = units.spelling(numbers.unit_of(ds[options.depth[0]]))
    elif kind == "angle":
        unit = "degree"
    elif kind in ("mean", "local_sd", "drift_sd") and term in ds.variables:
        per = units.spelling(numbers.unit_of(ds[term])) if term in options.covariates else None
        unit = f"({unit}) / ({per})" if unit and per else None
    elif kind not in ("sd", "nugget", "dispersion", "mean") and not kind.endswith("_sd"):
        unit = None
    return quantities.plain(row, value, unit, difference=not is_level)


def _is_logarithmic(options: DataOptions, name: str) -> bool:
    return options.transform[name] == "log" or options.family_of(name).link != "identity"
