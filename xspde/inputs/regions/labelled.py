"""Regions as a grid of labels, or as a stack of masks on the dimension `region`."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xspde.common import Array
from xspde.common.messages import Code, SPDEValueError
from xspde.inputs.inputs import Inputs
from xspde.inputs.regions.base import Regions
from xspde.inputs.regions.cells import cells_of
from xspde.inputs.targets.finding import Target

REGION = "region"


class Labelled(Regions):
    def __init__(self, array: xr.DataArray, inputs: Inputs) -> None:
        self._inputs = inputs
        if array.sizes.get("band") == 1:
            array = array.squeeze("band", drop=True)
        self._array = array
        if REGION in array.dims:
            self.labels = array.get_index(REGION)
            return
        values = pd.Index(np.unique(array.values[array.notnull().values]))
        # A mask is one region, and a raster's no-data value is none.
        none = False if array.dtype == bool else array.attrs.get("_FillValue", "")
        self.labels = values[values != none]
        if not len(self.labels):
            raise SPDEValueError("regions marks no cell.", "Give each cell of a region its label.")

    def default_target(self) -> xr.Dataset:
        grid = self._array.isel({REGION: 0}, drop=True, missing_dims="ignore")
        return grid.to_dataset(name="labels of the regions")

    def weights(self, at: xr.Dataset, target: Target) -> sparse.csr_array:
        where, cells = target.where, cells_of(self._inputs, at, target)
        array = self._on_grid_of(at, set(where.dims))
        if REGION in array.dims:
            shares = where.flatten(array.fillna(0), {REGION: len(self.labels)})[where.valid]
            return sparse.csr_array(shares.T * cells.areas(np.arange(len(shares))))
        region: Array = self.labels.get_indexer(pd.Index(where.flatten(array, {})[where.valid, 0]))
        cell = np.flatnonzero(region >= 0)
        shape = len(self.labels), len(region)
        return sparse.csr_array((cells.areas(cell), (region[cell], cell)), shape=shape)

    def _on_grid_of(self, at: xr.Dataset, dims: set[object]) -> xr.DataArray:
        array = self._array
        axes = [dim for dim in array.dims if dim != REGION]
        if set(axes) == dims and all(array.sizes[dim] == at.sizes[dim] for dim in axes):
            indexes = {
                dim: at.indexes[dim] for dim in axes if dim in at.indexes and dim in array.indexes
            }
            if all(index.isin(array.indexes[dim]).all() for dim, index in indexes.items()):
                return array.sel(indexes)
        raise SPDEValueError(
            f"regions, with the sizes {dict(array.sizes)}, is not on the grid of the target, "
            f"whose locations have the dimensions {sorted(map(str, dims))}.",
            Code("Put it there, as with regions.reindex_like(at, method='nearest')."),
        )
