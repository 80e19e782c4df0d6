"""From a user's Dataset to `Inputs`, with what the user should hear about it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xspde.common import collected_warnings, warn
from xspde.common.messages import Argument, Code, Message, Phrase
from xspde.inputs import naming
from xspde.inputs.blunders import blunders_of
from xspde.inputs.dataset import private_copy
from xspde.inputs.decoding import numbers
from xspde.inputs.forms import ragged
from xspde.inputs.inputs import Inputs
from xspde.inputs.options import DataOptions
from xspde.inputs.pooling import pooling_warnings
from xspde.inputs.space import conventions
from xspde.inputs.variables import check_size, variable_locations

_MOST_NAMED = 3  # blunders
_KM = 1000.0  # m
_HALF_THE_EQUATOR = 20_000  # km
_NEAR_ITS_AREA = 5.0  # degrees; a projection is often used somewhat beyond that
_FLAG_NAMES = {"censored", "cens", "nondetect", "nondetects", "bdl"}


def read_inputs(
    ds: xr.Dataset,
    options: DataOptions,
    *,
    dim: int | None = None,
    fixed: Mapping[str, float] | None = None,
) -> tuple[Inputs, list[str]]:
    """The inputs, and notes on them. `dim` is a model's, and `fixed` may hold coefficients."""
    ds = ragged.as_long_table(ds, options.variables)
    check_size(ds, options.variables)
    places = variable_locations(ds, options.variables, options.coords, options.geometry, dim)
    coords = {name: where.names for name, where in zip(options.variables, places, strict=True)}
    options = options.located(coords, places[0].spherical)
    copy, notes = private_copy(ds, options, places)
    if options.screen:
        options = replace(options, blunders=_blunders(copy, options))
    inputs = Inputs(copy, options, fixed=fixed)

    warnings = [
        *pooling_warnings(ds, inputs),
        *_km_for_metres(inputs),
        *_unused_flags(ds, inputs),
        *_blunder_warnings(inputs),
    ]
    for message in warnings:
        warn(message)
    return inputs, warnings + notes


def _blunders(ds: xr.Dataset, options: DataOptions) -> dict[str, list[tuple[int, float]]]:
    """The field `DataOptions.blunders`, found in the bare values whatever the model is."""
    with collected_warnings():
        inputs = Inputs(ds, options.bare())
    found = {}
    for j, name in enumerate(inputs.names):
        if name in options.sizes:
            continue
        rows, replicates, expected = blunders_of(inputs, j)
        if len(rows):
            cells = naming.cells(inputs, j, rows, replicates)
            found[name] = list(zip(cells.tolist(), expected.tolist(), strict=True))
    return found


def _blunder_warnings(inputs: Inputs) -> Iterator[str]:
    for j, name in enumerate(inputs.names):
        places = np.argwhere(inputs.set_aside[:, j])
        if len(places):
            named = "; ".join(naming.describe(inputs, j, *place) for place in places[:_MOST_NAMED])
            yield Message(
                f"{len(places)} value(s) of {name!r} are grossly unlike all their neighbours, and "
                f"are set aside: {named}{'; and more' if len(places) > _MOST_NAMED else ''}.",
                "Check them for a slip of the decimal point or the unit, or a sentinel for missing "
                "data.",
                Phrase("If they are right, use ", Argument("screen", False), "."),
                Code("fit.outliers() lists them."),
                names=[name],
            )


def _km_for_metres(inputs: Inputs) -> Iterator[str]:
    """A warning of coordinates in km under a CRS in metres, which would misplace the maps."""
    where = inputs.where
    if where.crs is None or where.unit != "m" or where.dim < 2:
        return
    centre = np.median(where.points[:, :2], axis=0)
    if np.abs(centre).max() > _HALF_THE_EQUATOR:
        return
    if not where.crs.is_for(centre) and where.crs.is_for(_KM * centre, _NEAR_ITS_AREA):
        east, north = where.names[:2]
        declare = f"set attrs['units'] = 'km' on {east!r} and {north!r}"
        yield Message(
            f"The data have {where.describe()}. In metres, that is outside the area of "
            f"{where.crs.describe()}, but in km it is inside.",
            Phrase("If they are km, ", Code(declare, instead="convert them to metres"), "."),
            names=[east, north],
        )


def _unused_flags(ds: xr.Dataset, inputs: Inputs) -> Iterator[str]:
    """Warnings of columns such as "bdl". None is used unasked, as it names no variable."""
    if any(inputs.options.is_censored(name) for name in inputs.names):
        return
    for name in ds.variables:
        is_named_so = "".join(conventions.words(name)) in _FLAG_NAMES
        if not is_named_so or name in inputs.dataset.variables or not numbers.is_numeric(ds[name]):
            continue
        count = np.count_nonzero(ds[name].values == 1)
        if count:
            yield Message(
                f"{name!r} marks {count} value(s), which are taken as measured.",
                Phrase(
                    "If they are detection limits, use ",
                    Argument("censored", name),
                    f". Otherwise drop {name!r}.",
                ),
                names=[name],
            )
