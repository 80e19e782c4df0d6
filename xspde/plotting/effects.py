"""The figure of what a fit has learnt of its covariates."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.plotting import style
from xspde.plotting.style import caption, plain

_COLUMNS = 3
_PANEL_SIZE = (3.7, 2.8)  # inches
_ZOOM_OF_ONE = 1.6
_MOST_BARS = 12  # covariates or classes in a panel
_MOST_TICKS = 300
_LONGEST_LABEL = 26  # characters
_Z95 = 1.96
_COLOUR = "C0"


class Curve(NamedTuple):
    """An effect along a covariate's numbers, or at the codes of its `categories`."""

    name: str
    attrs: Mapping[Hashable, object]
    categories: list[str] | None
    grid: Array
    mean: Array
    sd: Array
    data: Array  # the covariate's values in the data


class Slopes(NamedTuple):
    """A local slope at the sites."""

    name: str
    attrs: Mapping[str, str]
    sites: Array
    axes: tuple[str, ...]
    spherical: bool
    mean: Array
    sd: Array


class VariableEffects(NamedTuple):
    attrs: Mapping[str, str]  # of the effects
    ranking: pd.DataFrame  # as `Fit.importance` gives it
    panels: list[Curve | Slopes]


def plot_effects(variables: list[VariableEffects]) -> Figure:
    """Each variable begins a row, with its ranking. Its curves share their scale."""
    counts = [len(own.panels) + (len(own.ranking) > 1) for own in variables]
    columns = min(max(counts), _COLUMNS)
    rows = [-(-count // columns) for count in counts]
    zoom = _ZOOM_OF_ONE if sum(counts) == 1 else 1
    size = zoom * columns * _PANEL_SIZE[0], zoom * sum(rows) * _PANEL_SIZE[1]
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(sum(rows), columns)
    for own, count, first in zip(variables, counts, columns * np.cumsum([0, *rows]), strict=False):
        axes = [figure.add_subplot(grid[first + k]) for k in range(count)]
        label = plain(caption("", own.attrs))
        if len(own.ranking) > 1:
            _draw_ranking(axes.pop(0), own.ranking, label)
        limits = _limits([panel for panel in own.panels if isinstance(panel, Curve)])
        for ax, panel in zip(axes, own.panels, strict=True):
            if isinstance(panel, Slopes):
                _draw_slopes(ax, panel)
            elif panel.categories is None:
                _draw_curve(ax, panel, label, limits)
            else:
                _draw_classes(ax, panel, panel.categories, label, limits)
    return style.finish(figure)


def _limits(curves: list[Curve]) -> tuple[float, float]:
    """They take in each curve, and its band unless that would dwarf the curves."""
    ends = [0.0]
    for curve in curves:
        width = np.minimum(_Z95 * curve.sd, max(np.ptp(curve.mean), 2 * _Z95 * np.median(curve.sd)))
        ends += [*(curve.mean - width), *(curve.mean + width)]
    margin = 0.08 * np.ptp(ends) or 1.0
    return min(ends) - margin, max(ends) + margin


def _draw_ranking(ax: Axes, ranking: pd.DataFrame, label: str) -> None:
    shown = ranking.iloc[:_MOST_BARS]
    size, places = shown["importance"], np.arange(len(shown))
    ax.barh(places, size, color=_COLOUR, alpha=0.6)
    ax.hlines(places, shown["lower"], shown["upper"], color="black", linewidth=1)
    _name_rows(ax, list(shown.index))
    ax.set_title(_counted("Importance", len(shown), len(ranking)), fontsize="medium")
    ax.set_xlabel(f"typical {label}")


def _draw_curve(ax: Axes, curve: Curve, label: str, limits: tuple[float, float]) -> None:
    band = curve.mean - _Z95 * curve.sd, curve.mean + _Z95 * curve.sd
    ax.axhline(0, color="grey", linewidth=0.6)
    if len(curve.grid) <= _MOST_BARS and not (curve.grid % 1).any():  # they may be codes
        ax.errorbar(curve.grid, curve.mean, _Z95 * curve.sd, fmt="o", color=_COLOUR)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    else:
        ax.fill_between(curve.grid, *band, color=_COLOUR, alpha=0.25, linewidth=0)
        ax.plot(curve.grid, curve.mean, color=_COLOUR)
        ax.xaxis.set_major_locator(MaxNLocator(5))
    ticks = curve.data[sample(len(curve.data), _MOST_TICKS)]
    ax.vlines(ticks, 0, 0.03, "black", linewidth=0.4, transform=ax.get_xaxis_transform())
    ax.set(
        xlabel=plain(caption(curve.name, {"units": curve.attrs.get("units")})),
        ylabel=label,
        ylim=limits,
    )


def _draw_classes(
    ax: Axes, curve: Curve, categories: list[str], label: str, limits: tuple[float, float]
) -> None:
    counts = (curve.data[:, None] == curve.grid).sum(axis=0)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_BARS]
    shown = commonest[np.argsort(-curve.mean[commonest], kind="stable")]
    ax.axvline(0, color="grey", linewidth=0.6)
    ax.errorbar(curve.mean[shown], np.arange(len(shown)), xerr=_Z95 * curve.sd[shown], fmt="o")
    _name_rows(ax, [categories[k] for k in shown])
    ax.set_title(_counted(plain(curve.name), len(shown), len(categories)), fontsize="medium")
    ax.set(xlabel=label, xlim=limits)


def _draw_slopes(ax: Axes, slopes: Slopes) -> None:
    x = slopes.sites[:, 0]
    y = slopes.sites[:, 1] if len(slopes.axes) > 1 else np.zeros_like(x)
    is_clear, widest = np.abs(slopes.mean) > _Z95 * slopes.sd, np.abs(slopes.mean).max()
    dots = ax.scatter(
        x,
        y,
        np.where(is_clear, 24, 7),
        slopes.mean,
        cmap=style.SIGNED,
        vmin=-widest,
        vmax=widest,
        edgecolors="grey",
        linewidths=0.3,
    )
    ax.figure.colorbar(dots, ax=ax, label=plain(caption("", slopes.attrs)))
    ax.set_title(f"Slope of {plain(slopes.name)}\nsmall dots: may be zero", fontsize="medium")
    ax.set(**dict(zip(("xlabel", "ylabel"), map(plain, slopes.axes), strict=False)))
    ax.set_aspect(style.aspect(y, slopes.spherical), adjustable="datalim")


def _name_rows(ax: Axes, names: list[str]) -> None:
    half = _LONGEST_LABEL // 2  # names that are alike often differ at their ends
    short = [name if len(name) <= 2 * half else f"{name[:half]}…{name[-half:]}" for name in names]
    ax.set_yticks(range(len(names)), [plain(name) for name in short], fontsize="small")
    ax.set_ylim(len(names) - 0.4, -0.6)


def _counted(title: str, shown: int, total: int) -> str:
    return title if shown == total else f"{title} ({shown} of {total})"
