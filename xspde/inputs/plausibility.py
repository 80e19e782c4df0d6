"""Signs that a table does not say what its user means: its unit, or its non-detects."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xspde.common.messages import Argument, Message, Phrase
from xspde.inputs.decoding import numbers
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import conventions

_KM = 1000.0  # m
_HALF_THE_EQUATOR = 20_000  # km
_NEAR_ITS_AREA = 5.0  # degrees; a projection is often used somewhat beyond that
_FLAG_NAMES = {"censored", "cens", "nondetect", "nondetects", "bdl"}


def plausibility_warnings(ds: xr.Dataset, inputs: Inputs) -> Iterator[str]:
    yield from _km_for_metres(inputs)
    yield from _unused_flags(ds, inputs)


def _km_for_metres(inputs: Inputs) -> Iterator[str]:
    """The fit would be right, but its maps would be put in the wrong place."""
    where = inputs.where
    if where.crs is None or where.unit != "m" or where.dim < 2:
        return
    centre = np.median(where.points[:, :2], axis=0)
    if np.abs(centre).max() > _HALF_THE_EQUATOR:
        return
    if not where.crs.is_for(centre) and where.crs.is_for(_KM * centre, _NEAR_ITS_AREA):
        yield (
            f"The data have {where.describe()}. In metres, that is outside the area of "
            f"{where.crs.describe()}, but in km it is inside. If they are km, set "
            f"attrs['units'] = 'km' on {where.names[0]!r} and {where.names[1]!r}."
        )


def _unused_flags(ds: xr.Dataset, inputs: Inputs) -> Iterator[str]:
    """A bare name does not say which variable it marks, so it is never taken unasked."""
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
