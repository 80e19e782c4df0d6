"""One variable's mean: its terms, and their values at any locations."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.types import Terms
from xspde.inputs.mean.covariates import Covariate
from xspde.inputs.mean.season import Season
from xspde.inputs.measurements import Measurements
from xspde.inputs.space.locations import Locations, Sizes
from xspde.mesh import sphere


@dataclass(frozen=True, eq=False)
class Trend:
    """The terms of a mean, in this order: an intercept, coordinates, covariates and season."""

    variable: str
    intercept: bool = True
    linear: tuple[str, ...] = ()  # the coordinates in which the mean is linear
    meridian: float | None = None  # longitudes are taken within half a turn of it
    covariates: tuple[Covariate, ...] = ()
    season: Season | None = None

    @classmethod
    def of(cls, ds: xr.Dataset, variable: Measurements, mean: Terms, replicates: Sizes) -> "Trend":
        """The trend that the argument `mean` asks for."""
        if mean == "zero":
            return cls(variable.name, intercept=False)
        if mean == "constant":
            return cls(variable.name)
        if mean == "linear":
            return cls._linear(variable)
        covariates = {name: Covariate.of(ds, name, variable, replicates) for name in mean}
        return cls(variable.name, covariates=tuple(covariates.values()))

    @classmethod
    def _linear(cls, variable: Measurements) -> "Trend":
        where = variable.where
        if not where.spherical:
            return cls(variable.name, linear=where.names)
        west, east = sphere.longitude_span(where.raw[variable.observed.any(axis=1), 0])
        if east - west > 180:
            # A trend in longitude would have a seam, so it is one in Cartesian coordinates.
            return cls(variable.name, linear=("X", "Y", "Z"))
        return cls(variable.name, linear=where.names, meridian=(west + east) / 2)

    @property
    def labels(self) -> list[str]:
        """The coefficients' rows in the summary."""
        terms = list(self.linear)
        for covariate in self.covariates:
            terms += covariate.terms
        if self.season is not None:
            terms += self.season.terms
        labels = [f"mean[{self.variable},{term}]" for term in terms]
        if self.intercept:
            labels.insert(0, f"mean[{self.variable}]")
        return labels

    def columns(
        self, ds: xr.Dataset, where: Locations, replicates: Sizes, *, strict: bool = True
    ) -> list[Array]:
        """Each term's values (1 or locations, 1 or R), NaN where a covariate is missing.

        A category that the data do not have is an error if `strict`, and otherwise NaN too.
        """
        columns: list[Array] = []
        if self.intercept:
            columns.append(np.ones((1, 1)))
        if self.linear:
            columns += [coordinate[:, None] for coordinate in self._positions(where).T]
        for covariate in self.covariates:
            columns += covariate.columns(ds, where, replicates, strict=strict)
        if self.season is not None:
            columns += self.season.columns(ds, where, replicates)
        return columns

    def _positions(self, where: Locations) -> Array:
        """The locations in the coordinates `linear`."""
        if not where.spherical:
            return where.raw
        longitude, latitude = where.raw.T
        if self.meridian is None:
            return sphere.to_cartesian(longitude, latitude)
        longitude = self.meridian + (longitude - self.meridian + 180) % 360 - 180
        return np.column_stack([longitude, latitude])
