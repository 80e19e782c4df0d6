"""From a fit's layers to what its maps show. It touches no widget, so any thread may run it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xspde.plotting import style
from xspde.plotting.colours import Limits, spread_limits
from xspde.widgets.blocks.maps import Contents
from xspde.widgets.pages.fields import dots_of, field_contents, mesh_contents, title_of
from xspde.widgets.region import Pointer
from xspde.widgets.work.layers import LayerCache, View
from xspde.widgets.work.observations import at_step
from xspde.widgets.work.readings import Readout, subject_of

CHANCE_COLOURS = "YlOrRd"


@dataclass(frozen=True, eq=False)
class Painter:
    """Each method gives the maps of one layer."""

    layers: LayerCache
    view: View
    shows_sites: bool

    def means(self) -> list[Contents]:
        maps = self.layers.compute(self.view)
        return [
            replace(self._with_values("prediction", maps, name), reader=self._reader(name))
            for name in self._names
        ]

    def sds(self) -> list[Contents]:
        maps = self.layers.compute(self.view)
        return [
            replace(
                self._with_sites(f"{self._subject(name)}, sd", maps, name, "sd", style.SPREAD),
                limits=spread_limits(maps[f"{name}_sd"].values),
            )
            for name in self._names
        ]

    def chance(self) -> list[Contents]:
        assert self.view.limit is not None
        name, threshold, _ = self.view.limit
        maps = self.layers.compute(self.view)
        words = style.caption(
            f"Chance of {self._subject(name)} above {threshold:.10g}",
            {"units": maps[name].attrs.get("units")},
        )
        own = self._with_sites(words, maps, name, "exceedance", CHANCE_COLOURS)
        return [replace(own, limits=Limits(0, 1))]

    def draws(self, seed: int) -> list[Contents]:
        fields = self.layers.draw(self.view.step, seed)
        return [self._with_values("a draw", fields, name) for name in self._names]

    def meshes(self) -> list[Contents]:
        """One for each scale."""
        results = self.layers.results
        mesh = results.fit.mesh
        if mesh is None:
            return []
        meshes = mesh if isinstance(mesh, tuple) else (mesh,)
        return [mesh_contents(results.job.region, own) for own in meshes]

    @property
    def _names(self) -> tuple[str, ...]:
        return self.layers.results.fit.variables

    def _subject(self, name: str) -> str:
        return subject_of(self.layers.results, name, self.layers.compute(self.view))

    def _reader(self, name: str) -> Callable[[Pointer], str]:
        return lambda pointer: Readout.at(self.layers, self.view, pointer).brief(name)

    def _title(self, words: str, field: xr.DataArray) -> str:
        return title_of(words, field, self.layers.results.job.data, self.view.step)

    def _with_values(self, words: str, maps: xr.Dataset, name: str) -> Contents:
        """A map on the scale of the measurements, which lie on top in the same colours."""
        results, rows = self.layers.results, self._sites(name)
        region = results.job.region
        now = at_step(results.observations[name], self.view.step)
        return field_contents(
            self._title(f"{self._subject(name)}, {words}", maps[name]),
            region,
            maps[name],
            maps,
            stations=dots_of(region, rows) if self.shows_sites else None,
            measured=now.value[~now.is_set_aside].to_numpy(float),
        )

    def _with_sites(
        self, words: str, maps: xr.Dataset, name: str, layer: str, colour_map: str
    ) -> Contents:
        """A map on a scale of its own, with the measured sites as plain dots."""
        region, field = self.layers.results.job.region, maps[f"{name}_{layer}"]
        rows = at_step(self.layers.results.observations[name], self.view.step)
        sites = dots_of(region, rows[["east", "north"]]) if self.shows_sites else None
        own = field_contents(self._title(words, field), region, field, maps, colour_map, sites)
        return replace(own, reader=self._reader(name))

    def _sites(self, name: str) -> pd.DataFrame:
        """The measurements of the view's time, over the stations of a network that missed it."""
        results = self.layers.results
        rows = at_step(results.observations[name], self.view.step)
        idle = results.networks[name].assign(value=np.nan, side=0, is_outlier=False)
        both = pd.concat([idle, rows[idle.columns]]) if len(idle) else rows
        is_hidden = both.value.isna() & both.duplicated(["east", "north"], keep=False)
        return both[~is_hidden.to_numpy()]
