"""The results of `Fit.effect`, `Fit.importance` and `Fit.plot_effects`."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Argument, Phrase, SPDEKeyError, SPDEValueError
from xspde.common.types import Names
from xspde.estimation.uncertainty import Z95
from xspde.fitting.effects import Effects
from xspde.fitting.fitted import Fitted
from xspde.fitting.problems import labels_of
from xspde.inputs.decoding import numbers
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.term import ModelFrame, Source
from xspde.inputs.targets.finding import find_targets, target_dataset
from xspde.results import labelling

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 8
_VALUE = "the_value"


def effect(fitted: Fitted, name: str, at: object) -> xr.Dataset:
    having = _having(fitted, name)
    if any(effects.is_local(name) for effects in having.values()):
        return _slopes(fitted, name, at)
    curves = []
    for j, effects in having.items():
        source = effects.sources[name]
        if at is None:
            readings = effects.grid(name)
            axis = xr.Variable(name, source.categories or readings, _described(source))
        else:
            axis, readings = _asked(fitted.inputs, source, at, effects.is_group(name))
        attrs = _attrs(fitted.inputs, j, f"effect of {name}")
        fields = {
            key: xr.Variable(name, values, own)
            for (key, own), values in zip(attrs.items(), effects.curve(name, readings), strict=True)
        }
        curves.append(labelling.assemble(fields, {name: axis}))
    if at is None and len(curves) > 1 and source.categories is None:
        # Variables that were measured at other sites have other grids.
        return effect(fitted, name, xr.merge(curves, join="outer")[name])
    return xr.merge(curves, join="outer", combine_attrs="override").drop_attrs(deep=False)


def _having(fitted: Fitted, name: str) -> dict[int, Effects]:
    having = {j: own for j, own in enumerate(fitted.effects) if name in own.sources}
    if not having:
        known = list(dict.fromkeys(key for own in fitted.effects for key in own.sources))
        raise SPDEKeyError(f"The fit has no covariate {name!r}. It has {known}.", names=[name])
    return having


def _asked(inputs: Inputs, source: Source, at: object, is_group: bool) -> tuple[xr.Variable, Array]:
    """The values of a covariate that a user asks for, as labels and as readings."""
    name = source.name
    if isinstance(at, xr.Dataset | pd.DataFrame):
        if name not in at:
            raise SPDEKeyError(f"at lacks {name!r}.", "Give a list of its values.", names=[name])
        at = at[name]
    attrs = at.attrs if isinstance(at, xr.DataArray) else {}
    values = np.ravel(np.asarray(at))
    if source.categories is not None and values.dtype.kind in "biuf":
        attrs = {"flag_values": []} | attrs
    if "units" in attrs and attrs["units"] == source.attrs.get("units") == "year":
        return xr.Variable(name, values, attrs), values.astype(float)  # an earlier result's axis
    table = xr.Dataset({name: (_VALUE, values, attrs)})
    where = inputs.where.of_rows(_VALUE, np.zeros(len(values), int))
    readings = source.read(ModelFrame(table, where, {}))[0][:, 0].astype(float)
    if source.categories is not None and is_group:
        readings = np.nan_to_num(readings, nan=-1)
    return xr.Variable(name, values, _described(source) | _described(table[name])), readings


def _described(source: Source | xr.DataArray) -> dict[Hashable, object]:
    return {key: source.attrs[key] for key in numbers.DESCRIPTIVE_ATTRS if key in source.attrs}


def _attrs(inputs: Inputs, j: int, what: str, per: object = None) -> dict[str, dict[str, str]]:
    """The names and attributes of an estimate on the model's scale, and of its sd."""
    name, options = inputs.names[j], inputs.options
    scale = options.transform[name] or options.family_of(name).link
    subject = name if scale == "identity" else f"{scale}({name})"
    attrs = {"long_name": f"{what} on {subject}"}
    if scale == "identity" and (unit := labels_of(inputs).units[j]) and per != "":
        attrs["units"] = unit if per is None else f"({unit}) / ({per})"
    of_sd = attrs | {"long_name": f"{attrs['long_name']}, standard deviation"}
    return {name: attrs, f"{name}_sd": of_sd}


def _slope_attrs(inputs: Inputs, j: int, source: Source) -> dict[str, dict[str, str]]:
    return _attrs(inputs, j, f"slope of {source.name}", source.attrs.get("units", ""))


def _slopes(fitted: Fitted, name: str, at: object) -> xr.Dataset:
    inputs, fields = fitted.inputs, {}
    coords: dict[Hashable, xr.Variable] = {}
    target_table = target_dataset(inputs, at)
    longest_range = fitted.posterior.process.ranges.max()
    for target in find_targets(
        inputs, target_table, longest_range, with_mean=False, with_depth=False
    ):
        where = target.where
        coords |= where.coords
        for j in target.variables:
            effects = fitted.effects[j]
            if name not in effects.sources or not effects.is_local(name):
                continue
            attrs = _slope_attrs(inputs, j, effects.sources[name])
            found = np.full((2, len(where.raw)), np.nan)
            found[:, where.valid] = effects.slopes(name, where.points)
            found[:, np.flatnonzero(where.valid)[fitted.posterior.on_land(where.points)]] = np.nan
            for (key, own), values in zip(attrs.items(), found, strict=True):
                fields[key] = labelling.label(
                    inputs, target_table, where, {}, inputs.names[j], values, {}, own
                )
    return labelling.assemble(fields, coords)


def importance(fitted: Fitted) -> pd.DataFrame:
    tables = []
    for name, effects in zip(fitted.inputs.names, fitted.effects, strict=True):
        if not effects.sources:
            continue
        mean, sd = np.array(list(effects.importance.values())).T
        columns = {
            "importance": mean,
            "lower": np.maximum(mean - Z95 * sd, 0),
            "upper": mean + Z95 * sd,
            "share": mean**2 / (mean @ mean or 1),
            "variable": name,
        }
        table = pd.DataFrame(columns, pd.Index(list(effects.importance), name="covariate"))
        tables.append(table.sort_values("importance", ascending=False, kind="stable"))
    if not tables:
        raise no_covariates()
    return pd.concat(tables)


def no_covariates() -> SPDEValueError:
    return SPDEValueError(
        "The fit has no covariates.", Phrase("Give some with ", Argument("covariates"), ".")
    )


def plot(fitted: Fitted, names: Names | None) -> "Figure":
    from xspde.plotting.effects import Curve, Slopes, VariableEffects, plot_effects

    inputs, table = fitted.inputs, importance(fitted)
    asked = None if names is None else [names] if isinstance(names, str) else list(names)
    for name in asked or ():
        _having(fitted, name)

    def panel(j: int, name: str) -> Curve | Slopes:
        effects = fitted.effects[j]
        source = effects.sources[name]
        if effects.is_local(name):
            support = inputs.support_of(j)
            rows = np.flatnonzero(inputs.data.present[support.rows, j])
            sites = support.where.raw[support.site_locations[rows]]
            slopes = effects.slopes(name, support.points[rows])
            attrs = _slope_attrs(inputs, j, source)[inputs.names[j]]
            return Slopes(name, attrs, sites, support.where.names, inputs.data.spherical, *slopes)
        grid = effects.grid(name)
        curve = effects.curve(name, grid)
        return Curve(name, source.attrs, source.categories, grid, *curve, effects.values[name])

    variables = []
    for j, variable in enumerate(inputs.names):
        ranking = table[table["variable"] == variable]
        shown = list(ranking.index[:_MOST_PANELS]) if asked is None else asked
        panels = [panel(j, name) for name in shown if name in ranking.index]
        if panels:
            attrs = _attrs(inputs, j, "effect")[variable]
            variables.append(VariableEffects(attrs, ranking, panels))
    return plot_effects(variables)
