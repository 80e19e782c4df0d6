"""From a fit's layers to what its maps show. It touches no widget, so any thread may run it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.plotting import style
from xspde.plotting.colours import Limits, spread_limits
from xspde.widgets.blocks.maps import Contents
from xspde.widgets.pages.fields import dots_of, field_contents, mesh_contents, title_of
from xspde.widgets.work.layers import LayerCache, View
from xspde.widgets.work.observations import POSITION, at_step
from xspde.widgets.work.readings import Readout, subject_of
from xspde.widgets.work.viewing import DRAW, MESH, SD, Viewing
from xspde.widgets.work.wording import with_unit

CHANCE_COLOURS = "YlOrRd"


def paint(layers: LayerCache, view: View, viewing: Viewing) -> list[Contents]:
    """The maps of the chosen layer: one for each variable, or for each scale's mesh."""
    fit, region = layers.results.fit, layers.results.job.region
    if viewing.layer == MESH:
        meshes = fit.mesh if isinstance(fit.mesh, tuple) else (fit.mesh,)
        return [mesh_contents(region, mesh) for mesh in meshes if mesh is not None]
    maps = layers.draw(view.step, viewing.seed) if viewing.layer == DRAW else layers.compute(view)
    names = fit.variables if view.limit is None else [view.limit.variable]
    return [_variable_map(layers, view, viewing, maps, name) for name in names]


def _variable_map(
    layers: LayerCache, view: View, viewing: Viewing, maps: xr.Dataset, name: str
) -> Contents:
    results, region = layers.results, layers.results.job.region
    subject = subject_of(results, name, layers.compute(view))
    rows = at_step(results.observations[name], view.step)

    def contents_of(
        words: str, layer: str, colour_map: str, sites: pd.DataFrame, measured: Array | None = None
    ) -> Contents:
        title = title_of(words, maps[layer], results.job.data, view.step)
        dots = dots_of(region, sites) if viewing.shows_sites else None
        return field_contents(title, region, maps[layer], maps, colour_map, dots, measured)

    if view.limit is not None:
        words = with_unit(f"Chance of {subject} above {view.limit.value:.10g}", maps[name])
        contents = contents_of(words, f"{name}_exceedance", CHANCE_COLOURS, rows[POSITION])
        contents = replace(contents, limits=Limits(0, 1))
    elif viewing.layer == SD:
        contents = contents_of(f"{subject}, sd", f"{name}_sd", style.SPREAD, rows[POSITION])
        contents = replace(contents, limits=spread_limits(maps[f"{name}_sd"].values))
    else:
        # The measurements lie on top, in the map's colours.
        words = f"{subject}, {'a draw' if viewing.layer == DRAW else 'prediction'}"
        sites = _with_idle_stations(rows, results.networks[name])
        trusted = rows.value[~rows.is_set_aside].to_numpy(float)
        contents = contents_of(words, name, style.MEAN, sites, trusted)
    if viewing.layer == DRAW:
        return contents
    return replace(contents, reader=lambda pointer: Readout.at(layers, view, pointer).brief(name))


def _with_idle_stations(rows: pd.DataFrame, network: pd.DataFrame) -> pd.DataFrame:
    """One time's measurements, over rows of NaN for the network's stations that missed it."""
    idle = network.assign(value=np.nan, side=0, is_outlier=False)
    both = pd.concat([idle, rows[idle.columns]]) if len(idle) else rows
    is_hidden = both.value.isna() & both.duplicated(POSITION, keep=False)
    return both[~is_hidden.to_numpy()]
