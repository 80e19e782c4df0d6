"""Sites and values that a user has dropped with a click."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.widgets.script import XARRAY, Script


@dataclass(frozen=True)
class Drop:
    """It names what to drop by its contents, so that it holds if the file gains or loses rows.

    Each pair is a variable's name and its value. A `time` is spelt by `str`. Without a `value`,
    the whole site goes.
    """

    what: str  # in words
    where: str
    place: tuple[tuple[str, float], ...]
    value: tuple[str, float] | None = None
    time: tuple[str, str] | None = None

    def suits(self, ds: xr.Dataset) -> bool:
        """Whether the data still have the columns that it names."""
        pairs = (*self.place, self.value, self.time)
        return all(pair[0] in ds.variables for pair in pairs if pair is not None)

    def apply(self, ds: xr.Dataset) -> tuple[xr.Dataset, Script]:
        """The data without it, and the Python that makes them."""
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
        script = Script().then(f"dropped = {' & '.join(tests)}", needs=[XARRAY])

        if self.value is None and dropped.ndim == 1:
            (dim,) = dropped.dims
            line = f"ds = ds.isel({{{dim!r}: ~dropped.values}})"
            return ds.isel({dim: ~dropped.values}), script.then(line)
        # A grid cannot lose a cell, so there the cell loses its values.
        located = [name for name, own in ds.items() if set(dropped.dims) <= set(own.dims)]
        names = [self.value[0]] if self.value else [n for n in located if n not in dict(self.place)]
        line = f"ds = ds.assign({{name: ds[name].where(~dropped) for name in {names!r}}})"
        return ds.assign({name: ds[name].where(~dropped) for name in names}), script.then(line)
