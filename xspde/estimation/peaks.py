"""The highest of the likelihood's peaks, and those in the shifts that are nearly as high.

Each start that a group of parameters offers is optimised roughly, one choice after another. The fit
then starts from the highest top. A standard error describes one peak alone, so where the likelihood
ratio cannot rule out the others, a shift's row is widened to cover them.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from xspde.common import Array
from xspde.common.messages import Note
from xspde.engines import choice
from xspde.engines.linked import cost
from xspde.engines.posterior import Posterior
from xspde.estimation import schedule
from xspde.estimation.problem import Effort
from xspde.estimation.search import Search
from xspde.estimation.space import Space
from xspde.estimation.uncertainty import Z95, Entry
from xspde.gmrf.projector import OutsideError
from xspde.model.process import SystemSum
from xspde.parameters.field.shift import Shift
from xspde.parameters.peaked import PeakedGroup, Start

_TOLERANCE = 0.02  # in log-likelihood, which is far under a near tie
# Seconds for a dense step, as the engines estimate them, and the runs that a choice then gets.
_RUNS = ((0.1, 8), (0.5, 3))
# The level of the likelihood ratio's test. On 50 to 100 simulated sites the ratio ran to about
# twice its χ², so 5% would rule out the true shift too often.
_RULED_OUT = 0.01
_STARTING_CORRELATION = 0.6  # away from zero, where the likelihood is flat in the shift


class Top(NamedTuple):
    value: float
    position: Array
    shift: dict[str, float]  # by row
    start: Start | None = None  # if it was not optimised, and has only that start's rough gain


def start_at_highest(search: Search) -> list[Top]:
    """Move the search's start to the highest peak. Returns all that were found, that one first."""
    space = search.space
    groups = [group for group in space.vector.groups if isinstance(group, PeakedGroup)]
    offered = [starts for group in groups for starts in group.starts()]
    if not offered:
        return []
    choices = [starts for options in offered if (starts := _free_starts(space, options))]
    rows = [
        coordinate.name
        for group in groups
        if isinstance(group, Shift)
        for coordinate in group.coordinates
    ]
    best = space.start
    for starts in choices:
        best = _moved(space, best, starts[0])
    runs = _affordable_runs(search)
    # On a mesh, a weak peak would win or lose by the luck of its mesh.
    problem = replace(search.problem, effort=Effort(_TOLERANCE), meshing=None, mesh_free=True)

    tops: list[Top] = []
    for starts in [starts for starts in choices if len(starts) > 1]:
        base = best
        for start in starts[1 if tops else 0 : runs or None]:
            top = _top(space, start.gain - starts[0].gain, _moved(space, base, start), rows)
            top, position = top._replace(start=start), top.position
            with suppress(np.linalg.LinAlgError):  # a start may have no likelihood
                if runs:
                    scout = Search(search.data, problem, search.report)
                    scout.space.start = position
                    optimum = schedule.run(scout)[1]
                    top = _top(space, optimum.value, optimum.position, rows)
                if all(top.value > other.value for other in tops):
                    best = position
                tops.append(top)
    tops.sort(key=lambda top: -top.value)
    positions = [top.position for top in tops] or [best]
    space.start = next((own for own in positions if _stays_on_mesh(search, own)), space.start)
    return tops


def _stays_on_mesh(search: Search, position: Array) -> bool:
    """Whether a given mesh reaches as far as the shifts. An automatic one is made to."""
    meshing, parameters = search.problem.meshing, search.space.parameters(position)
    try:
        if meshing is not None:
            _ = Posterior(search.data, parameters, search.plan, meshing).conditioned
    except OutsideError:
        return False
    return True


def _affordable_runs(search: Search) -> int:
    """How many starts of each choice are optimised. With none, their rough gains decide."""
    data, process = search.data, search.space.parameters(search.space.start).process
    if not isinstance(process, SystemSum):
        seconds = 0.0  # such a model offers starts only for few values
    elif data.linking is not None:
        seconds = cost.step_seconds(data)
    elif choice.dense_is_possible(data, process) and not data.has_varying_range:
        seconds = choice.dense_step(data, process)
    else:
        return 0
    return next((runs for most, runs in _RUNS if seconds < most), 0)


def _free_starts(space: Space, starts: list[Start]) -> list[Start]:
    """The starts that move something which is not fixed, to where the priors allow."""
    allowed = []
    for start in starts:
        with suppress(np.linalg.LinAlgError):
            log_prior = space.log_prior(space.expand(_moved(space, space.start, start)))
            if np.isfinite(log_prior) and not set(start.theta) <= set(space.fixed):
                allowed.append(start)
    return allowed


def _moved(space: Space, position: Array, start: Start) -> Array:
    moved = position.copy()
    for k, index in enumerate(space.free):
        name = space.vector.coordinates[index].name
        if name in start.theta:
            moved[k] = start.theta[name]
        elif name.startswith(start.correlation_rows) and name not in space.priors:
            moved[k] = start.sign * np.arctanh(_STARTING_CORRELATION)
    return moved


def _top(space: Space, value: float, position: Array, rows: list[str]) -> Top:
    parameters = space.parameters(position)
    return Top(value, position, {name: float(space.rows[name].read(parameters)) for name in rows})


def with_rivals(table: dict[str, Entry], tops: list[Top]) -> tuple[dict[str, Entry], list[Note]]:
    """The table with its shifts widened to any rival peaks, and a note for each such variable."""
    table, notes = dict(table), []
    for variable, rows in _by_variable(tops).items():
        free = [name for name in rows if table[name].sd > 0]
        margin = special.chdtri(max(len(free), 1), _RULED_OUT) / 2
        tied = [top for top in tops if _shortfall(top, tops[0], table) <= margin]
        rivals = _apart(tied, {name: table[name] for name in free})
        if not rivals:
            continue
        shown = ", ".join(f"{rivals[0].shift[name]:.3g}" for name in rows)
        notes.append(
            Note(
                f"The shift of {variable!r} is not determined: the likelihood has {len(rivals)} "
                f"other peak(s) nearly as high, such as at ({shown}). Its interval covers them, "
                "but the maps rest on one, so their sds are too small.",
                "Fix the shift if you know it, or add closer sites.",
                names=[variable],
                alarm=True,
            )
        )
        weights = np.exp([top.value - tops[0].value for top in rivals])
        for name in free:
            table[name] = _widened(table[name], np.array([t.shift[name] for t in rivals]), weights)
    return table, notes


def _shortfall(top: Top, highest: Top, table: dict[str, Entry]) -> float:
    """A rough gain is of a sample. The estimate's, from its correlation, is of all the data."""
    shortfall = highest.value - top.value
    if top.start is not None:
        for name, entry in table.items():
            if name in top.start.correlation_rows and entry.sd > 0:
                shortfall = max(shortfall, (entry.estimate / entry.sd) ** 2 / 2 - top.start.gain)
    return shortfall


def _by_variable(tops: list[Top]) -> dict[str, list[str]]:
    rows: dict[str, list[str]] = {}
    for name in tops[0].shift if tops else ():
        rows.setdefault(name.partition("[")[2][:-1], []).append(name)
    return rows


def _apart(tops: list[Top], entries: dict[str, Entry]) -> list[Top]:
    """The tops that lie outside the intervals about the estimate, and about each higher top."""
    reach = np.array([Z95 * entry.sd for entry in entries.values()])
    seen = [np.array([entry.estimate for entry in entries.values()])]
    apart = []
    for top in tops:
        shift = np.array([top.shift[name] for name in entries])
        if all((np.abs(shift - other) > reach).any() for other in seen):
            seen.append(shift)
            apart.append(top)
    return apart


def _widened(entry: Entry, rivals: Array, weights: Array) -> Entry:
    """Each rival is taken to be as wide as the estimate's own peak, whose weight is 1."""
    between = weights @ (rivals - entry.estimate) ** 2 / (1 + weights.sum())
    lower = min(entry.lower, rivals.min() - Z95 * entry.sd)
    upper = max(entry.upper, rivals.max() + Z95 * entry.sd)
    return Entry(entry.estimate, float(np.sqrt(entry.sd**2 + between)), float(lower), float(upper))
