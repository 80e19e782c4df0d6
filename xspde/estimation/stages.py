"""The stages of a search, and what it tells of its progress through them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from xspde.engines.data import Data
from xspde.engines.resolution import Meshing
from xspde.mesh.generate import Request, expected_nodes

_LARGE = 30_000  # nodes × variables
_USUAL_STEPS = 3  # in a stage that starts from the optimum of another
_LEAST_SAVING = 3  # an early stage has at least this many times fewer nodes than the data call for
_LEAST_GROWTH = 1.5  # and this many times more than the one before
_HELD_BACK = 2  # times the edges that the data could use
_NEGLIGIBLE_SHARE = 0.01  # of a gain, which is a tenth of the way


class Status(NamedTuple):
    """The progress after one evaluation. `steps_left` counts in steps of this one's cost."""

    log_likelihood: float
    nodes: int
    sites: int
    stage: int = 1
    stages: int = 1
    steps_left: float | None = None


Report = Callable[[Status], None]


def silent(status: Status) -> None:
    """The `Report` of a fit that nobody watches."""


@dataclass(frozen=True, eq=False)
class Stage:
    """The data and meshes of one run of the optimiser. Without a meshing it is dense."""

    data: Data
    meshing: Meshing | None
    is_early: bool = False  # whether it is on a coarse mesh, only to find a start for the next
    ahead: tuple[float, ...] = ()  # the cost of a step in each later stage, over this one's
    follows_another: bool = False  # whether it is a final one that starts from a mesh's optimum

    @property
    def is_expensive(self) -> bool:
        return self.meshing is not None and self.meshing.nodes * self.data.size > _LARGE

    @property
    def negligible_share(self) -> float:
        """The share of its gain that is not worth a step, where a finer mesh would move the top."""
        is_held_back = self.meshing is not None and self.meshing.coarsened > _HELD_BACK
        return (
            _NEGLIGIBLE_SHARE
            if is_held_back and self.is_expensive and self.follows_another
            else 0.0
        )

    def status(self, log_likelihood: float, number: int, steps: int) -> Status:
        """The status of the stage of this number, after so many steps in it."""
        nodes = 0 if self.meshing is None else self.meshing.nodes
        steps_left = None
        if number > 1:  # from the first start, there is no telling
            steps_left = max(_USUAL_STEPS - steps, 1) + _USUAL_STEPS * sum(self.ahead)
        stages = number + len(self.ahead)
        return Status(log_likelihood, nodes, len(self.data.points), number, stages, steps_left)


def worth_running(planned: list[float], done: float, requests: list[Request]) -> list[float]:
    """The nodes of the early stages that are left, after one of `done` nodes.

    They were planned as shares of the budget, of which the data may need far less.
    """
    if not planned:
        return []
    most = max(expected_nodes(request) for request in requests) / _LEAST_SAVING
    left: list[float] = []
    for nodes in planned:
        if min(nodes, most) >= _LEAST_GROWTH * max(left, default=done):
            left.append(min(nodes, most))
    return left
