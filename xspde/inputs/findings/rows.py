"""Rows of a table that lie nowhere, far from all the others, or on top of another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xspde.common import MAX_LATITUDE, MAX_LONGITUDE, Array
from xspde.common.indexing import distinct
from xspde.common.messages import Argument, Phrase
from xspde.common.screening import is_sentinel
from xspde.inputs.findings.base import Cure, Finding
from xspde.mesh import sphere

_LEAST_POSSIBLE = 0.8  # if fewer of the positions are, the columns or their system are wrong
# A site strays if it lies so many radii from the middle, of the circle that holds the bulk. The
# corner of a square survey lies at 1.2, and the last of a million Gaussian sites at 2.5.
_BULK, _EXPLAINED_RADII, _STRAY_RADII = 0.9, 2, 5
_LEAST_SITES = 5
_FEW = 0.02  # of the sites; more that lie apart are a second survey


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are `kept` so far, of a Dataset whose two `axes` lie on one dimension."""

    ds: xr.Dataset
    axes: list[str]
    spherical: bool
    kept: Array

    @property
    def _dim(self) -> str:
        return str(self.ds[self.axes[0]].dims[0])

    @property
    def _positions(self) -> Array:
        return np.column_stack([self.ds[name].values.astype(float) for name in self.axes])

    def placed(self) -> "Rows":
        """Those of the rows that have a possible position."""
        return replace(self, kept=self.kept & (np.abs(self._positions) <= self._limits).all(axis=1))

    @property
    def _limits(self) -> list[float]:
        return [MAX_LONGITUDE, MAX_LATITUDE] if self.spherical else [np.inf, np.inf]

    def _cure(
        self, words: str, test: str, keeps: Callable[[pd.DataFrame], object], is_sure: bool
    ) -> Cure:
        """`keeps` marks the rows that stay, as the Python `test` does for `rows`."""
        dim = self._dim
        others = [str(other) for other in self.ds.dims if other != dim]
        table = f"ds.drop_dims({others!r})" if others else "ds"

        def apply(ds: xr.Dataset) -> xr.Dataset:
            return ds.isel({dim: np.asarray(keeps(ds.drop_dims(others).to_dataframe()))})

        code = f"rows = {table}.to_dataframe()\nds = ds.isel({{{dim!r}: ({test}).values}})"
        return Cure(words, code, apply, is_sure)

    def _first(self, marked: Array) -> str:
        """The first marked row in words, such as "row 7 (lon 48.5, lat 8.5)"."""
        row = int(np.argmax(marked))
        label = self.ds[self._dim].values[row]
        place = (
            f"{name} {at:.10g}" for name, at in zip(self.axes, self._positions[row], strict=True)
        )
        return f"row {label} ({', '.join(place)})"

    def unplaced(self, time: str | None) -> Iterator[Finding]:
        keys = self.axes if time is None else [*self.axes, time]
        lacking = self.kept & np.any([self.ds[key].isnull().values for key in keys], axis=0)
        if lacking.any():
            test = f"rows[{keys!r}].notna().all(axis=1)"
            yield Finding(
                unplaced_words(int(lacking.sum()), keys, has_time=time is not None),
                names=self.axes,
                kind="unplaced",
                cure=self._cure("Drop.", test, lambda rows: rows[keys].notna().all(axis=1), True),
            )

    def impossible(self) -> Iterator[Finding]:
        axes, limits = self.axes, self._limits
        wrong = self.kept & (np.abs(self._positions) > limits).any(axis=1)
        if wrong.any():
            yield Finding(
                f"{wrong.sum()} row(s) have an impossible longitude or latitude, which a fit "
                f"refuses, such as {self._first(wrong)}.",
                Phrase(
                    "Correct or drop them. If they are lengths, use ",
                    Argument("geometry", "plane"),
                    ".",
                ),
                names=axes,
                kind="impossible",
                cure=self._cure(
                    "Drop.",
                    f"~(rows[{axes!r}].astype(float).abs() > {limits!r}).any(axis=1)",
                    lambda rows: ~(rows[axes].astype(float).abs() > limits).any(axis=1),
                    wrong.sum() < (1 - _LEAST_POSSIBLE) * self.kept.sum(),
                ),
            )

    def strays(self) -> Iterator[Finding]:
        """Sites far from the others: at 0, 0 or at a code for missing data, or anywhere else."""
        sites, site_of = distinct(self._positions[self.kept])
        is_code = (sites == 0).all(axis=1) | is_sentinel(sites).any(axis=1)
        if len(sites) - is_code.sum() < _LEAST_SITES:
            return
        points = self._points(sites)
        middle = np.median(points[~is_code], axis=0)
        distance = np.linalg.norm(points - middle, axis=1)
        radius = np.quantile(distance[~is_code], _BULK, method="lower")
        # A site that a slip explains needs less distance, as in a network that spans a continent.
        undone = [self._points(meant) - middle for meant in self._slips(sites).values()]
        is_explained = np.linalg.norm(undone, axis=2).min(axis=0) <= radius
        is_far = (
            distance > np.where(is_code | is_explained, _EXPLAINED_RADII, _STRAY_RADII) * radius
        )
        for kind, is_stray in (("coded", is_far & is_code), ("stray", is_far & ~is_code)):
            if not is_stray.any():
                continue
            marked = np.zeros_like(self.kept)
            marked[self.kept] = is_stray[site_of]
            reason, is_serious = "at a position that stands for no place", True
            if kind == "stray":
                gap = KDTree(points[~is_far]).query(points[is_stray])[0].max()
                # A design that thins out, or has a second patch, is no slip.
                is_apart = gap > np.linalg.norm(np.ptp(points[~is_far], axis=0))
                is_serious = bool(is_apart and is_stray.sum() <= 1 + _FEW * len(sites))
                reason = "far from all the others"
            yield Finding(
                f"{marked.sum()} row(s) lie {reason}, such as {self._first(marked)}."
                + self._likely_slip(self._positions[marked][0], middle, distance[~is_far].max()),
                "Correct their coordinates, or drop them.",
                names=self.axes,
                kind=kind,
                serious=is_serious,
                cure=self._without(sites[is_stray], is_sure=kind == "coded"),
            )

    def _points(self, positions: Array) -> Array:
        return sphere.to_cartesian(*positions.T) if self.spherical else positions

    def _slips(self, positions: Array) -> dict[str, Array]:
        """The positions that were meant, under each of the usual slips."""
        slips = {"its coordinates were swapped": positions[:, ::-1]}
        for name, signs in zip(self.axes, ([-1, 1], [1, -1]), strict=True):
            slips[f"its {name} had the other sign"] = positions * signs
        return slips

    def _likely_slip(self, position: Array, middle: Array, reach: float) -> str:
        """A sentence on the slip that would bring a position back among the others, if one does."""
        distance, slip = min(
            (np.linalg.norm(self._points(meant)[0] - middle), slip)
            for slip, meant in self._slips(position[None]).items()
        )
        return f" It would lie among them if {slip}." if distance <= 2 * reach else ""

    def _without(self, sites: Array, *, is_sure: bool) -> Cure:
        axes, places = self.axes, [tuple(site) for site in sites.tolist()]
        return self._cure(
            "Drop.",
            f"~rows[{axes!r}].astype(float).apply(tuple, axis=1).isin({places!r})",
            lambda rows: ~pd.MultiIndex.from_frame(rows[axes].astype(float)).isin(places),
            is_sure,
        )

    def repeats(self, time: str | None) -> Iterator[Finding]:
        """Copies of whole rows, and further rows of a site, in a table without other dimensions."""
        if len(self.ds.dims) > 1:
            return
        keys = self.axes if time is None else [*self.axes, time]
        table = self.ds.to_dataframe()[self.kept].dropna(subset=keys)
        is_copy = table.duplicated()
        if is_copy.any():
            yield Finding(
                f"{is_copy.sum()} row(s) are exact copies of earlier ones.",
                "Drop them, unless they were measured anew.",
                kind="copies",
                serious=False,
                cure=self._cure(
                    "Drop.", "~rows.duplicated()", lambda rows: ~rows.duplicated(), True
                ),
            )
        if count := table[~is_copy].duplicated(keys).sum():
            words = "Keep only the first, if these are not new measurements."
            test = f"~rows.duplicated({keys!r})"
            yield Finding(
                f"{count} row(s) have the {'site' if time is None else 'site and time'} of an "
                "earlier one, and are taken as repeated measurements.",
                words,
                kind="repeats",
                serious=False,
                cure=self._cure(words, test, lambda rows: ~rows.duplicated(keys), False),
            )


def rows_of(ds: xr.Dataset, axes: list[str], spherical: bool) -> Rows | None:
    """All the rows, if the locations are those of a table on a surface."""
    dims = {ds[name].dims for name in axes}
    if len(axes) != 2 or len(dims) > 1 or ds[axes[0]].ndim != 1 or set(axes) & set(ds.dims):
        return None
    return Rows(ds, axes, spherical, np.ones(ds[axes[0]].size, bool))


def unplaced_words(count: int, keys: list[str], *, has_time: bool = False) -> str:
    lacking = "coordinates or time" if has_time else "coordinates"
    return f"{count} row(s) have no {lacking} in {keys}, and are dropped."
