"""Means on the data's scale, where the model is of a log, a power or a link.

With the way back h, a row is Σ share · h(η) over its points. The engines take it as h(ζ) for

    ζ = Σ tilted share · η + correction.

The tilted shares are in proportion to share · E h′(η), under the posterior so far. The correction
makes E h(ζ) the sum of the points' own means, so that a map adds up to its rows. Repeating this is
inlabru's iterated linearisation (Lindgren et al. 2024), with expectations in the place of modes.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.engines.extents import Extents
from xspde.engines.functional import Functional
from xspde.engines.posterior import Posterior
from xspde.inputs.averages.design import Averaging
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.term import side_by_side

_STEP = 1e-3  # of the sd, for a slope
_CORRECTIONS = 3  # under a log the first is exact
_LEAST_TILT = 1e-9  # of the largest in its row, so that a row keeps all its nodes
_TINY = 1e-300


class Rows(NamedTuple):
    """Some rows as the engines take them."""

    functional: Functional
    offset: Array  # (rows, p, 1 or m)


def bent_variables(inputs: Inputs, variables: Iterable[int]) -> list[int]:
    """Those of some variables whose means differ between the data's scale and the model's.

    For a further source, its own offset and bias take up the difference.
    """
    options = inputs.options
    return [
        j
        for j in variables
        if j < len(options.fields)
        if options.transform[name := inputs.names[j]] is not None
        or options.family_of(name).link != "identity"
        or name in options.censored_zeros
    ]


def linearised(
    inputs: Inputs, posterior: Posterior, rows: Rows, averaging: Averaging, variables: list[int]
) -> Rows:
    """Rows of some variables with their plain shares, linearised about a posterior."""
    functional, extents = rows.functional, rows.functional.extents
    bent = bent_variables(inputs, variables)
    if not bent or extents is None or not extents.is_mean.any():
        return rows
    interior, count, slots = averaging.interior, len(functional), functional.slot_count
    expected, slopes = _at_points(inputs, posterior, functional, averaging, bent)

    def summed(values: Array) -> Array:
        return np.add.reduceat(values, np.searchsorted(interior.row, np.arange(count)))

    tilted = np.nan_to_num(slopes) * interior.share[:, None, None] + _TINY
    tilted = np.maximum(tilted / summed(tilted)[interior.row], _LEAST_TILT)
    tilted /= summed(tilted)[interior.row]

    design = _design(inputs, averaging, variables, count, tilted, bent)
    offset, design = inputs.offset_and_design(np.nan_to_num(design))
    shares, depth_shares = (
        np.zeros((count, own.shape[1], len(inputs.names), slots))
        for own in (extents.shares, extents.depth_shares)
    )
    np.add.at(shares, (interior.row, interior.node), tilted)
    if extents.has_depth:
        np.add.at(depth_shares, (interior.row, interior.level), tilted)
    extents = replace(extents, shares=_compact(shares), depth_shares=_compact(depth_shares))
    functional = replace(functional, design=design, extents=extents)
    offset = np.where(np.isnan(rows.offset), np.nan, offset) + np.zeros(slots)

    predictor = posterior.predictor(functional.points)
    (mean, variance), nugget = predictor.predict(functional), predictor.nugget_variance(functional)
    wanted = summed(expected * interior.share[:, None, None])
    for j in bent:
        way = inputs.back_transform(j, posterior.parameters).of_field(nugget[:, j])
        with np.errstate(all="ignore"):  # a mean of zero has no log, and needs no correction
            goal = way.forward(wanted[:, j])
            for _ in range(_CORRECTIONS):
                reached = way.forward(way.expected(mean[:, j] + offset[:, j], variance[:, j]))
                change = np.nan_to_num(goal - reached, posinf=0, neginf=0)
                offset[:, j] += extents.is_mean[:, None] * change
    return Rows(functional, offset)


def _at_points(
    inputs: Inputs, posterior: Posterior, rows: Functional, averaging: Averaging, bent: list[int]
) -> Array:
    """(2, F, p, m): E h(η) at each point, and its slope in the mean. The others' slopes are 1."""
    found = np.ones((2, len(averaging.interior.row), len(inputs.names), rows.slot_count))
    for part in averaging.parts(max(len(inputs.labels), rows.slot_count)):
        interior = averaging.interior[part]
        columns = [
            averaging.at_points(term, part)
            if j in bent
            else np.zeros((len(interior.row), len(term.column_names), 1))
            for j, term, _ in inputs.placed
        ]
        design = side_by_side(len(interior.row), columns)
        offset, design = inputs.offset_and_design(np.nan_to_num(design))
        points = interior.frame.where.points
        targets = replace(
            rows,
            points=points,
            design=design,
            drivers=rows.drivers[interior.row],
            replicates=rows.replicates[interior.row if len(rows.replicates) > 1 else slice(None)],
            extents=Extents.of_points(points, interior.depths),
        )
        predictor = posterior.predictor(points)
        (mean, variance), nugget = predictor.predict(targets), predictor.nugget_variance(targets)
        for j in bent:
            way = inputs.back_transform(j, posterior.parameters).of_field(nugget[:, j])
            m, v = mean[:, j] + offset[:, j], variance[:, j]
            step = _STEP * np.sqrt(
                v + nugget[:, j] + _STEP**2 * posterior.data.residual_sds[j] ** 2
            )
            with np.errstate(over="ignore", invalid="ignore"):
                above, below = way.expected(m + step, v), way.expected(m - step, v)
                found[:, part, j] = (above + below) / 2, np.abs(above - below) / (2 * step)
    return found


def _design(
    inputs: Inputs,
    averaging: Averaging,
    variables: list[int],
    count: int,
    tilted: Array,
    bent: list[int],
) -> Array:
    """The rows' design in users' units, under the `tilted` shares (F, p, m)."""
    columns = []
    for j, term, _ in inputs.placed:
        if j not in variables:
            columns.append(np.zeros((count, len(term.column_names), 1)))
        elif averaging.varies(term):
            columns.append(averaging.mean(term, tilted[:, j] if j in bent else None))
        else:
            columns.append(term.design(averaging.readings[term]))
    return side_by_side(count, columns)


def _compact(shares: Array) -> Array:
    """Shares (n, K, p, m), with one slot if all agree, as they do where K is 1."""
    return shares[..., :1] if np.allclose(shares, shares[..., :1], rtol=1e-12, atol=0) else shares
