"""The covariance between values that are means, and its derivatives, at given parameters.

On the surface and in depth, each part of `parts.py` is the sum of `kernels.py` over its own nodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.engines.averages import kernels
from xspde.engines.averages.kernels import ALL, DIAGONAL, SYMMETRIC, Moves, Nodes, Table
from xspde.engines.averages.parts import Part, PartMaker, ReadAt
from xspde.engines.coefficients import Coefficients, Key
from xspde.engines.extents import Extents, shares_at
from xspde.engines.neighbours.pieces import Pieces, pieces_for
from xspde.engines.timeline import Timeline
from xspde.model.parameters import Parameters

LEVELS = Key("levels")  # (n, Q)
LOG_FACTORS = Key("log factors")  # (n, Q, p): of the sd at each depth
LOG_NUGGETS = Key("log nuggets")  # (n, p): and of the nugget's

# The part of a patch's mean square radius that blurs its node. In theory ν suits distant pairs, and
# 0.8 a node with itself. `benchmarks/averages.py dense` measures the error that is left.
_BLURRING = 0.7


class Index(NamedTuple):
    """N values among those of some rows: (N,) each."""

    rows: Array
    variables: Array
    slots: Array  # in the shares


class Values(NamedTuple):
    """N values as the kernels read them."""

    surface: list[Nodes]  # for each part
    depth: Nodes | None
    variables: Array
    timeline: Timeline | None  # of each value, if the replicates are linked


class Tangents(NamedTuple):
    """The derivatives of the parts at some `Values`, in q parameters."""

    surface: list[Moves]
    depth: list[Moves]
    rates: list[Array | None]  # (q, p)


class _Used(NamedTuple):
    """The M nodes that some values have, as indices (M,) into the arrays of `Extents`."""

    starts: Array
    at: tuple[Array, Array]
    variables: Array
    shares: Array

    @classmethod
    def of(cls, shares: Array, index: Index) -> "_Used":
        """`shares` are (N, ·)."""
        value, node = np.nonzero(shares)
        starts = np.searchsorted(value, np.arange(len(shares) + 1))
        return cls(starts, (index.rows[value], node), index.variables[value], shares[value, node])

    def pick(self, places: Array) -> Array:
        """(..., M, D) of the places (..., n, K, 1 or p, D)."""
        return places[..., *self.at, self.variables if places.shape[-2] > 1 else 0, :]

    def nodes(self, places: Array, blur: Array | float, factors: Array | float) -> Array:
        numbers = np.zeros((len(places), 5))
        numbers[:, : places.shape[1]] = places
        numbers[:, 3], numbers[:, 4] = blur, self.shares * factors
        return numbers


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows: the position (n, D) of each one's site, and what it is a mean over."""

    points: Array
    extents: Extents

    def on_surface(self, part: Part, index: Index) -> _Used:
        if part.read_at is ReadAt.NODES:
            shares = shares_at(self.extents.shares, *index)
        else:
            is_read = ~self.extents.is_area[index.rows] | (part.read_at is ReadAt.SITES)
            shares = 1.0 * is_read[:, None]
        if part.variable is not None:
            shares = shares * (index.variables == part.variable)[:, None]
        return _Used.of(shares, index)

    def in_depth(self, index: Index) -> _Used:
        return _Used.of(shares_at(self.extents.depth_shares, *index), index)


class Covariance:
    def __init__(self, maker: PartMaker, parameters: Parameters) -> None:
        self._maker, self._parameters = maker, parameters
        self.parts = maker.parts(parameters)
        self._pieces = pieces_for(maker.knots)
        self._tables = [_table(self._pieces, part.table) for part in self.parts]
        self._depth_pieces = None if maker.depth_knots is None else pieces_for(maker.depth_knots)
        self._depth_tables = [
            _table(self._depth_pieces, part.in_depth)
            for part in self.parts
            if part.in_depth is not None and self._depth_pieces is not None
        ]

    @property
    def variance(self) -> Array:
        """(p,): at a point."""
        return np.sum([part.table[0].diagonal() for part in self.parts], axis=0)

    def read(self, rows: Rows, index: Index, timeline: Timeline | None = None) -> Values:
        parameters, extents, surface = self._parameters, rows.extents, []
        variables = np.ascontiguousarray(index.variables)
        for part in self.parts:
            used = rows.on_surface(part, index)
            blur = _BLURRING * extents.blur[used.at] if part.read_at is ReadAt.NODES else 0.0
            places = used.pick(_places(self._maker, part, rows))
            surface.append(Nodes(used.starts, used.nodes(places, blur, 1.0), variables))
        depth = None
        if parameters.vertical is not None:
            used = rows.in_depth(index)
            depths, fields = extents.depths[used.at], parameters.field_of[used.variables]
            logs = parameters.vertical.log_factors(depths)[np.arange(len(depths)), fields]
            numbers = used.nodes(parameters.vertical.levels(depths)[:, None], 0.0, np.exp(logs))
            depth = Nodes(used.starts, numbers, variables)
        return Values(surface, depth, variables, timeline)

    def among(self, values: Values, members: Array, scale: int | None = None) -> Array:
        """(s, s), for s of the values. With `scale`, it is that scale's part alone."""
        return self._sum(values, members, values, members, SYMMETRIC, scale)

    def between(
        self, a: Values, rows: Array, b: Values, columns: Array, scale: int | None = None
    ) -> Array:
        return self._sum(a, rows, b, columns, ALL, scale)

    def variances(self, values: Values, scale: int | None = None) -> Array:
        rows = np.arange(len(values.variables))
        return self._sum(values, rows, values, rows[:1], DIAGONAL, scale)[:, 0]

    def _sum(
        self, a: Values, rows: Array, b: Values, columns: Array, pairs: int, scale: int | None
    ) -> Array:
        total = np.zeros((len(rows), len(columns)))
        for f in range(len(self.parts)) if scale is None else [scale]:
            rates, product = self.parts[f].rates, np.ones_like(total)
            if rates is not None and a.timeline is not None and pairs != DIAGONAL:
                product = _fading(a, rows, b, columns).decay(rates)
            table = self._tables[f]
            kernels.covariances(table, a.surface[f], rows, b.surface[f], columns, pairs, product)
            if a.depth is not None and b.depth is not None:
                table = self._depth_tables[f]
                kernels.covariances(table, a.depth, rows, b.depth, columns, pairs, product)
            total += product
        return total

    def tangents(self, rows: Rows, index: Index, tangents: Coefficients) -> Tangents:
        """The tangents of `coefficients` at some of the values."""
        found, q = Tangents([], [], []), len(tangents[Key("table", 0)])
        for f, part in enumerate(self.parts):
            steps = np.zeros((q, 0, 4))
            if Key("places", f) in tangents:
                steps = rows.on_surface(part, index).pick(tangents[Key("places", f)])
                steps = np.pad(steps, ((0, 0), (0, 0), (0, 4 - steps.shape[2])))
            found.surface.append(_moves(self._pieces, tangents[Key("table", f)], steps))
            found.rates.append(tangents.get(Key("rates", f)))
        if self._depth_pieces is not None:
            used = rows.in_depth(index)
            steps = np.zeros((q, len(used.shares), 4))
            steps[..., 0] = tangents[LEVELS][:, *used.at]
            steps[..., 3] = tangents[LOG_FACTORS][:, *used.at, used.variables]
            for f in range(len(self.parts)):
                found.depth.append(_moves(self._depth_pieces, tangents[Key("depth", f)], steps))
        return found

    def with_derivatives(
        self, values: Values, members: Array, tangents: Tangents, found: Array
    ) -> Array:
        """`among`, whose derivatives are added to the lower triangle of `found` (s, s, q)."""
        total = np.zeros(found.shape[:2])

        def times(table: Table, nodes: Nodes, matrix: Array) -> Array:
            kernels.covariances(table, nodes, members, nodes, members, SYMMETRIC, matrix)
            return matrix

        for f, part in enumerate(self.parts):
            table, nodes, rates = self._tables[f], values.surface[f], tangents.rates[f]
            decay, fading = np.ones_like(total), None
            if part.rates is not None and values.timeline is not None:
                fading = _fading(values, members, values, members)
                decay = fading.decay(part.rates)
            product, rest = times(table, nodes, decay.copy()), decay
            if values.depth is not None:
                in_depth, moves = self._depth_tables[f], tangents.depth[f]
                kernels.derivatives(in_depth, values.depth, members, moves, product, found)
                # A part that is read at the sites is zero for most pairs, at any parameters.
                needed = decay if part.read_at is ReadAt.NODES else product
                vertical = times(in_depth, values.depth, 1.0 * (needed != 0))
                product, rest = product * vertical, decay * vertical
            kernels.derivatives(table, nodes, members, tangents.surface[f], rest, found)
            if fading is not None and rates is not None:
                for k in np.flatnonzero(rates.any(axis=1)):
                    found[..., k] -= np.tril(product * fading.lags * rates[k, fading.later])
            total += product
        return total


def coefficients(maker: PartMaker, rows: Rows, parameters: Parameters) -> Coefficients:
    """The arrays through which the parameters enter the covariance among some rows."""
    found = {}
    for f, part in enumerate(maker.parts(parameters)):
        found[Key("table", f)] = part.table
        if part.field is not None and not part.field.isotropic:
            found[Key("places", f)] = _places(maker, part, rows)
        if part.in_depth is not None:
            found[Key("depth", f)] = part.in_depth
        if part.rates is not None:
            found[Key("rates", f)] = part.rates
    if parameters.vertical is not None:
        depths = rows.extents.depths
        found[LEVELS] = parameters.vertical.levels(depths)
        found[LOG_FACTORS] = parameters.vertical.log_factors(depths)[..., parameters.field_of]
        found[LOG_NUGGETS] = rows.extents.log_nuggets(parameters)
    return found


def _places(maker: PartMaker, part: Part, rows: Rows) -> Array:
    """(n, K, 1 or p, D): where a part is read."""
    nodes = rows.extents.nodes if part.read_at is ReadAt.NODES else rows.points[:, None]
    if part.field is None:
        return nodes[:, :, None]
    places = maker.chart.places(nodes.reshape(-1, nodes.shape[2]), part.field)
    return places.reshape(*nodes.shape[:2], *places.shape[1:])


def _table(pieces: Pieces, table: Array) -> Table:
    return Table(np.ascontiguousarray(pieces.of(table)), pieces.first)


def _moves(pieces: Pieces, of_table: Array, steps: Array) -> Moves:
    """From the tangents of a table (q, knots, p, p), and those of M nodes (q, M, 4)."""
    in_table = np.flatnonzero(of_table.any(axis=(1, 2, 3)))
    in_nodes = np.flatnonzero(steps.any(axis=(1, 2)))
    terms = np.empty((pieces.from_knots.shape[0] * of_table[0, 0].size, len(in_table)))
    for column, k in enumerate(in_table):
        terms[:, column] = pieces.of(of_table[k]).ravel()
    return Moves(terms, in_table, np.ascontiguousarray(steps[in_nodes].swapaxes(0, 1)), in_nodes)


class _Fading(NamedTuple):
    """The lag of each pair, the variable that is the later, and whether they share a series."""

    lags: Array
    later: Array
    are_linked: Array

    def decay(self, rates: Array) -> Array:
        return self.are_linked * np.exp(-rates[self.later] * self.lags)


def _fading(a: Values, rows: Array, b: Values, columns: Array) -> _Fading:
    assert a.timeline is not None and b.timeline is not None
    ours, theirs = a.timeline[rows], b.timeline[columns]
    lags = ours.times[:, None] - theirs.times
    later = np.where(lags > 0, a.variables[rows, None], b.variables[columns])
    return _Fading(np.abs(lags), later, ours.series[:, None] == theirs.series)
