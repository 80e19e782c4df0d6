"""Small real multivariate data sets for examples. The file NOTICE holds their licence."""

from importlib import resources

import xarray as xr

from xspde.common.messages import SPDEValueError

__all__ = ["load", "names"]


def names() -> tuple[str, ...]:
    """The names that `load` accepts."""
    return ("storm", "surface")


def load(name: str) -> xr.Dataset:
    """Read a bundled data set into memory. Every call returns a fresh copy.

    "storm"
        `temperature` and `pressure` on a (lat, lon) grid over North America during the storm
        of January 1996. Cells outside the source's domain are NaN.
    "surface"
        `temperature`, `dew_point`, sea-level `pressure` and `elevation` along `station`, from
        the contiguous United States at 12 UTC on 18 March 1995. What a station did not report
        is NaN. Every station has an elevation.

    Both use degrees Celsius and hectopascals.
    """
    if name not in names():
        choices = ", ".join(map(repr, names()))
        raise SPDEValueError(
            f"There is no data set {name!r}.", f"Choose one of {choices}.", names=[name]
        )
    with resources.as_file(resources.files(__name__) / f"{name}.nc") as path:
        return xr.load_dataset(path, engine="scipy")


def __dir__() -> list[str]:
    return __all__
