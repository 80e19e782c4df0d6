"""Several rasters, which need share neither their CRS nor their cells."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.inputs.rasters.raster import Raster, in_words
from xspde.inputs.space.locations import Locations

_MOST = 0.9  # of the sites that any raster reaches
_FINER = 0.99  # of another's cells; a smaller difference is that of the projections


@dataclass(frozen=True, eq=False)
class Rasters:
    layers: tuple[Raster, ...]

    def __post_init__(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise SPDEValueError(
                f"Several rasters have the name {repeated[0]!r}.",
                Phrase("Rename one", Code(", as in covariates={'a': first, 'b': second}"), "."),
                names=repeated,
            )

    @property
    def names(self) -> list[str]:
        return [raster.name for raster in self.layers]

    def grid(self, where: Locations) -> xr.Dataset:
        """The first of the finest rasters, among those that reach most of some sites."""
        if not self.layers:
            raise SPDEValueError(
                "There are no rasters to map on. Those of a fit are not stored if they are large.",
                Code("Pass them, as in fit.predict(rasters)."),
            )
        reaches = [raster.reach(where) for raster in self.layers]
        sizes = [
            raster.cell_size(where) if reach >= _MOST * max(reaches) else np.inf
            for raster, reach in zip(self.layers, reaches, strict=True)
        ]
        finest = next(k for k, size in enumerate(sizes) if _FINER * size <= min(sizes))
        return self.layers[finest].dataset

    def at_sites(self, ds: xr.Dataset, where: Locations) -> xr.Dataset:
        """The data with each raster's values, which replace any column of that name."""
        found = {raster.name: raster.at(ds, where, lazily=False).variable for raster in self.layers}
        ds = ds.assign(found)
        self.check_reach(ds, where)
        return ds

    def check_reach(self, ds: xr.Dataset, where: Locations) -> None:
        """Refuse a raster that has given the data no value."""
        for raster in self.layers:
            values = ds[raster.name]
            if not (values.notnull() & (values.astype(object) != "")).any():
                raise SPDEValueError(
                    f"The covariate {raster.name!r} has no value at any site. It has "
                    f"{raster.describe()}, and the sites have {where.describe()}"
                    f"{in_words(where)}.",
                    "Check that both have the right CRS, or leave it out.",
                    names=[raster.name],
                )

    def outranking(self, given: xr.Dataset, sampled: xr.Dataset) -> "Rasters":
        """These rasters, marked if `at_sites` put other values into a column that was `given`."""

        def differs(name: str) -> bool:
            old, new = given.variables[name], sampled.variables[name]
            if old.dims == new.dims and old.dtype.kind in "fiu" and new.dtype.kind == "f":
                return not np.allclose(old, new, equal_nan=True)
            return not old.equals(new)

        marks = [name in given.variables and differs(name) for name in self.names]
        pairs = zip(self.layers, marks, strict=True)
        return Rasters(tuple(replace(raster, outranks=mark) for raster, mark in pairs))

    def at_target(self, at: xr.Dataset, where: Locations, names: Collection[str]) -> xr.Dataset:
        """A target with the rasters of these names. On a grid, none of them is read yet."""
        for raster in self.layers:
            if raster.name in names:
                values = raster.at(at, where, lazily=True)
                labels = {
                    dim: values[dim].variable for dim in raster.labels if dim not in at.variables
                }
                at = at.assign_coords(labels).assign({raster.name: values.variable})
        return at
