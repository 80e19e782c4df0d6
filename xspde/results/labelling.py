"""The way back from a fit's flat arrays to the dimensions and coordinates of a Dataset."""

from collections.abc import Hashable, Mapping

import xarray as xr

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.inputs.inputs import Inputs
from xspde.inputs.space.locations import Locations, Sizes, dimension_order
from xspde.inputs.targets.finding import Target


def label(
    inputs: Inputs,
    at: xr.Dataset,
    where: Locations,
    slots: Sizes,
    name: str,
    values: Array,
    before: Sizes,
    attrs: Mapping[str, str],
) -> xr.Variable:
    """Label values (*before, slots, locations) for the variable `name`.

    The dimensions `before` come first. The others are in the order that `at` has, if it has all.
    Time and depth go before space, as rasters have it, unless a variable of `at` says otherwise.
    """
    variable = where.wrap(values, {**before, **slots}, attrs)
    dims = {*slots, *where.dims}
    if not dims <= set(at.dims):
        return variable
    has_example = any(dims <= set(example.dims) for example in at.variables.values())
    if (inputs.options.time is not None or inputs.options.depth) and not has_example:
        return variable
    return variable.transpose(*before, *dimension_order(at, dims, name), ...)


def coordinates(targets: list[Target]) -> dict[Hashable, object]:
    """The coordinates of a result: those of its locations, and those of its replicates."""
    coords: dict[Hashable, object] = {}
    for target in targets:
        coords.update(target.where.coords | target.selection.coords)
    return coords


def like_data(inputs: Inputs, j: int, at_sites: Array, attrs: Mapping[str, str]) -> xr.Variable:
    """Label values (n, R) with the shape that variable j has in the data."""
    support = inputs.support_of(j)
    values, slots = support.scatter(at_sites[support.rows]).T, inputs.replicates.dims
    return label(inputs, inputs.dataset, support.where, slots, inputs.names[j], values, {}, attrs)


def data_coordinates(inputs: Inputs) -> dict[Hashable, object]:
    """The coordinates of a result that is shaped like the data."""
    coords: dict[Hashable, object] = {}
    for support in inputs.supports:
        if min(support.variables) < inputs.data.field_count:
            coords.update(support.where.coords)
    for axis in inputs.replicates.axes:
        if axis.dim in inputs.replicates.dims:
            coords.update(axis.coords)
    return coords


def is_measured(inputs: Inputs, name: str, at: xr.Dataset, noise: bool | None) -> bool:
    """Whether a result is of new measurements with the target's exposure or trials."""
    return bool(noise) and inputs.options.sizes.get(name) in at.variables


def value_attrs(
    inputs: Inputs, name: str, label: str | None = None, *, measured: bool = False
) -> dict[str, str]:
    """The attributes of values. Unless `measured`, they are per trial or unit of exposure."""
    options = inputs.options
    if measured or (name not in options.exposure and options.family_of(name).link != "logit"):
        return inputs.attrs(name, label)
    source = inputs.attrs(name)
    long_name = source.get("long_name", name)
    if name in options.exposure:
        attrs = {"long_name": f"{long_name} per unit of {inputs.size_in_words(name)}"}
        per = inputs.dataset[options.exposure[name]].attrs.get("units")
        if per:
            attrs["units"] = f"{source.get('units', '1')} / ({per})"
    else:
        attrs = {"long_name": f"probability of {name}", "units": "1"}
    if label is not None:
        attrs["long_name"] += f", {label}"
    return attrs


def mean_and_sd_attrs(
    inputs: Inputs, name: str, *, measured: bool = False
) -> tuple[dict[str, str], dict[str, str]]:
    """The attributes of a prediction and of its sd, which CF links to one another."""
    of_mean = value_attrs(inputs, name, measured=measured) | {"ancillary_variables": f"{name}_sd"}
    of_sd = value_attrs(inputs, name, "standard deviation", measured=measured)
    # A name that has a modifier already cannot take another.
    if len(of_mean.get("standard_name", "").split()) == 1:
        of_sd["standard_name"] = f"{of_mean['standard_name']} standard_error"
    return of_mean, of_sd


def assemble(fields: Mapping[str, xr.Variable], coords: Mapping[Hashable, object]) -> xr.Dataset:
    """The Dataset of a result, unless one of its fields has the name of a coordinate."""
    taken = set(coords)
    for field in fields.values():
        taken.update(field.dims)
    for name in fields:
        if name in taken:
            raise SPDEValueError(
                f"The result {name!r} has the name of a coordinate of the locations.",
                "Rename one of them.",
                names=[name],
            )
    # Copies, so that changing a result cannot change the next one.
    copies = {
        name: values.copy() if isinstance(values, xr.Variable) else values
        for name, values in coords.items()
    }
    return xr.Dataset(fields, copies)
