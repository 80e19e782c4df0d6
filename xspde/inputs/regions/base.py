"""What a kind of regions must offer."""

from abc import ABC, abstractmethod

import pandas as pd
import xarray as xr
from scipy import sparse

from xspde.common import Array
from xspde.inputs.targets.finding import Target


class Regions(ABC):
    labels: pd.Index

    @abstractmethod
    def default_target(self) -> xr.Dataset:
        """Locations that cover the regions, for a fit that needs no covariates."""

    @abstractmethod
    def weights(self, at: xr.Dataset, target: Target) -> sparse.csr_array:
        """(regions, t): how much of each region's area each valid location stands for."""

    def whole_areas(self, weights: sparse.csr_array) -> Array:
        """Each region's area, with any part that the locations leave out."""
        return weights.sum(axis=1)
