"""Labelled empirical variograms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xspde.common import Array, memory, quantities
from xspde.common.messages import Code, SPDEValueError
from xspde.engines.data import Data
from xspde.engines.posterior import Posterior
from xspde.estimation.variogram import Empirical, empirical, in_time
from xspde.inputs.inputs import Inputs
from xspde.model import arguments

_STEPS_AHEAD = 4
_CELL_NUMBERS = 8  # for each bin and pair of variables: the results, and the sums behind them
_LAG_BYTES = 10_000  # of a lag's own Dataset, before they are joined


def variogram(
    inputs: Inputs,
    posterior: Posterior | None = None,
    *,
    bins: int | Sequence[float] = 15,
    max_distance: float | None = None,
    direction: float | None = None,
    tolerance: float = 22.5,
    max_pairs: int = 1_000_000,
    time_lags: int | Sequence[float] | None = None,
) -> xr.Dataset:
    """The result of `Dataset.spde.variogram`, which describes the arguments."""
    data = _less_terms(inputs, posterior)
    for j, name in enumerate(inputs.names):
        if data.present[:, j].sum() < 2 or data.extent == 0:
            raise SPDEValueError(
                f"{name!r} has no pair of sites, so no variogram.", "Leave it out.", names=[name]
            )
    bins = quantities.plain("bins", bins, inputs.where.unit)
    max_distance = quantities.plain("max_distance", max_distance, inputs.where.unit)
    direction = quantities.plain("direction", direction, "degree")
    tolerance = quantities.plain("tolerance", tolerance, "degree")
    edges = _bin_edges(inputs, bins, max_distance)
    if direction is not None and data.dim == 3:
        raise SPDEValueError("direction is an angle in the plane.", "In a volume, leave it out.")
    options = data, edges, arguments.count("max_pairs", max_pairs), direction, tolerance
    time = inputs.replicates.time
    if time is None:
        if time_lags is not None:
            raise SPDEValueError("time_lags needs the data's times.", Code("Name them with time=."))
        return _labelled(inputs, empirical(*options))
    lags = _time_lags(inputs, quantities.plain("time_lags", time_lags, time.clock.unit))
    _check_size(inputs, len(edges), len(lags))
    # Lags beyond the record are all empty alike, so only one on each side is computed.
    beyond = 2 * np.ptp(inputs.replicates.timeline().times)
    distinct, which = np.unique(lags.clip(-beyond, beyond), return_inverse=True)
    memory.check(_LAG_BYTES * len(distinct), f"{len(distinct):,} time_lags", "Give fewer.")
    by_lag = [_labelled(inputs, binned) for binned in in_time(*options, distinct)]
    unit = {"units": time.clock.unit} if time.clock.unit else {}
    joined = xr.concat(by_lag, "time_lag").isel(time_lag=which)
    return joined.assign_coords(time_lag=("time_lag", lags, unit))


def _less_terms(inputs: Inputs, posterior: Posterior | None) -> Data:
    """Data whose residuals lack the random terms too.

    Least squares would fit the noise with a large basis, so a fit's own estimate of that is taken.
    """
    data = inputs.data
    terms = [own.term for own in inputs.placed if own.term.is_random]
    large = tuple(basis for basis, term in zip(data.bases, terms, strict=True) if term.unseen)
    values = data.plain_values.copy()
    if posterior is not None:
        for basis in large:
            coefficients = posterior.conditioned.mean_of(0)[0][basis.columns]
            values[:, basis.variable] -= data.design[:, basis.columns].mT @ coefficients
    return replace(data, values=values, responses=None, bases=large)


def _check_size(inputs: Inputs, bins: int, lags: int = 1) -> None:
    p = len(inputs.names)
    memory.check(
        memory.NUMBER * _CELL_NUMBERS * bins * lags * p**2,
        f"A variogram of {p:,} variable(s) in {bins:,} bin(s) at {lags:,} lag(s)",
        "Ask for fewer bins, time_lags or variables.",
    )


def _labelled(inputs: Inputs, binned: Empirical) -> xr.Dataset:
    dims = ("distance", "variable_i", "variable_j")
    unit = {"units": inputs.where.unit} if inputs.where.unit else {}
    return xr.Dataset(
        {
            "variogram": (dims, binned.variogram),
            "count": (dims, binned.count),
            "covariance": (dims, binned.covariance),
            "correlation": (dims, binned.correlation),
        },
        coords={
            "distance": ("distance", binned.distance, unit),
            "variable_i": list(inputs.names),
            "variable_j": list(inputs.names),
        },
    )


def _time_lags(inputs: Inputs, time_lags: int | Sequence[float] | None) -> Array:
    step = inputs.replicates.timeline().typical_gap()
    if np.isnan(step):
        raise SPDEValueError(
            f"The data have only one {inputs.options.time!r}.",
            "Leave time out.",
            names=[inputs.options.time],
        )
    if time_lags is None or np.ndim(time_lags) == 0:
        count = _STEPS_AHEAD if time_lags is None else arguments.count("time_lags", time_lags, 0)
        _check_size(inputs, 1, count)
        return step * np.arange(count + 1)
    lags = np.array(time_lags, float)
    if lags.ndim > 1 or len(lags) == 0 or not np.isfinite(lags).all():
        raise SPDEValueError("time_lags must be a count of steps, or a list of finite lags.")
    return lags


def _bin_edges(inputs: Inputs, bins: int | Sequence[float], max_distance: float | None) -> Array:
    if np.ndim(bins) == 0:
        if max_distance is None:
            max_distance = inputs.data.extent / 3  # longer pairs are few, and all near the edges
        last_edge = arguments.positive("max_distance", max_distance, inputs.names[:1])[0]
        count = arguments.count("bins", bins)
        _check_size(inputs, count)
        return np.linspace(0, last_edge, count + 1)
    edges = np.array(bins, float)
    if max_distance is not None or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise SPDEValueError("bins must be a count, or rising edges without a max_distance.")
    _check_size(inputs, len(edges) - 1)
    return edges
