"""The engine for linked replicates, which joins the effects in space to a factor in time."""

from xspde.common import memory
from xspde.common.messages import Argument, Phrase, SPDEValueError
from xspde.common.threads import cores
from xspde.engines.coefficients import Coefficients
from xspde.engines.data import Data, ReplicateGroup
from xspde.engines.engine import Engine, Factored, Query, State
from xspde.engines.linked import cost
from xspde.engines.linked.covariance import Network, SpaceTime
from xspde.engines.linked.groups import Stacker
from xspde.engines.linked.kriging import LinkedKriging, Neighbourhood
from xspde.engines.linked.meshed import MOST_MESHED
from xspde.engines.linked.solver import LinkedSolver
from xspde.engines.resolution import Meshing
from xspde.model.parameters import Parameters

_COLUMN_COPIES = 12  # of the values and the design: in the tiles, their solutions and their sums


def check_size(data: Data, meshed: bool) -> None:
    """Refuse linked data that there is no room for, on the route that they have."""
    assert data.linking is not None
    places, steps = len(data.places[0]), data.replicate_count
    if meshed and places * data.size > MOST_MESHED:
        raise SPDEValueError(
            f"With time or persistent, a mesh serves at most {MOST_MESHED:,} sites × variables, "
            f"and these data have {places * data.size:,}.",
            Phrase(
                "Leave out mesh, method, ",
                Argument("max_nodes"),
                " and submesh, or take fewer sites.",
            ),
        )
    columns = 1 + len(data.owner) * (steps if data.separate else 1)
    rows = int(data.observed.any(axis=1).sum())
    needed = memory.NUMBER * _COLUMN_COPIES * rows * data.size * columns
    remedy = "Take fewer times, sites, variables or covariates."
    if data.separate:
        remedy = Phrase(
            "Use ",
            Argument("replicate_mean", "shared"),
            ", with season or covariates, or take fewer times.",
        )
    elif not data.is_tiled and places > 100:
        remedy = "Leave method out, which lets the sites be taken in tiles, or take fewer."
    what = f"A model of {data.size} variable(s) at {places:,} sites through {steps:,} times"
    memory.check(needed + cost.largest_group(data).peak_bytes, what, remedy)


class LinkedEngine(Engine):
    """The effects of linked data, on a meshing or from tables. See `Tabulator` for `chordal`."""

    needs_precise_tangents = False

    def __init__(
        self, data: Data, parameters: Parameters, meshing: Meshing | None, *, chordal: bool
    ) -> None:
        check_size(data, meshing is not None)
        self._network = Network(data, parameters, meshing, chordal=chordal)

    def suits(self, parameters: Parameters) -> bool:
        return all(source.suits(effect) for source, effect in self._network.sources(parameters))

    def coefficients(self, parameters: Parameters) -> Coefficients:
        return self._network.coefficients(parameters)

    def at(self, parameters: Parameters) -> "LinkedState":
        return LinkedState(SpaceTime(self._network, parameters))


class LinkedState(State[LinkedSolver]):
    def __init__(self, model: SpaceTime) -> None:
        self._model = model
        self.parameters = model.parameters
        self._kept: dict[Data, Neighbourhood] = {}

    def groups(self, data: Data) -> list[ReplicateGroup]:
        stacker = Stacker(data)
        return [
            stacker.group(places, sign) for places, sign in self._model.network.for_likelihood.terms
        ]

    def groups_at_once(self, count: int) -> int:
        return min(count, cores())

    def solver(self, group: ReplicateGroup) -> LinkedSolver:
        return LinkedSolver(self._model, group)

    def kriging(self, factored: Factored[LinkedSolver], query: Query) -> LinkedKriging:
        if len(factored.groups) == 1 and not factored.data.is_tiled:
            solver, solution = factored.solved(0)
            self._kept[factored.data] = Neighbourhood(factored.groups[0], solver, solution.field)
        return LinkedKriging(self._model, factored, query, self._kept)
