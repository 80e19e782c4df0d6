"""Sites and values that a user has dropped with a click."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.widgets.data.sources import Scripted
from xspde.widgets.script import XARRAY


@dataclass(frozen=True)
class Drop:
    """A site or a value to drop, named by its contents so that other rows may come and go.

    Each pair is a variable's name and its value. A `time` is spelt by `str`. Without a `value`,
    the whole site goes.
    """

    what: str  # in words
    where: str
    place: tuple[tuple[str, float], ...]
    value: tuple[str, float] | None = None
    time: tuple[str, str] | None = None

    def suits(self, ds: xr.Dataset) -> bool:
        """Whether a Dataset has the columns that this drop names."""
        pairs = (*self.place, self.value, self.time)
        return all(pair[0] in ds.variables for pair in pairs if pair is not None)

    def apply(self, data: Scripted) -> Scripted:
        """The data without the site or the value."""
        ds = data.ds
        numbers = [*self.place, *([self.value] if self.value else [])]
        dropped = xr.DataArray(np.True_)
        tests = []
        for name, number in numbers:
            dropped = dropped & (ds[name] == number)
            tests.append(f"(ds[{name!r}] == {number!r})")
        if self.time is not None:
            name, spelt = self.time
            dims = ds[name].dims
            dropped = dropped & xr.DataArray(ds[name].to_index().map(str) == spelt, dims=dims)
            tests.append(
                f"xr.DataArray(ds[{name!r}].to_index().map(str) == {spelt!r}, dims={dims})"
            )
        data = data.then(ds, f"dropped = {' & '.join(tests)}", needs=[XARRAY])

        if self.value is None and dropped.ndim == 1:
            (dim,) = dropped.dims
            line = f"ds = ds.isel({{{dim!r}: ~dropped.values}})"
            return data.then(ds.isel({dim: ~dropped.values}), line)
        # A grid cannot lose a cell, so there the cell loses its values.
        located = [name for name, array in ds.items() if set(dropped.dims) <= set(array.dims)]
        names = [self.value[0]] if self.value else [n for n in located if n not in dict(self.place)]
        line = f"ds = ds.assign({{name: ds[name].where(~dropped) for name in {names!r}}})"
        return data.then(ds.assign({name: ds[name].where(~dropped) for name in names}), line)
