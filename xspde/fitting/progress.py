"""Telling the user how a fit is going."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import TypeAlias

from tqdm import tqdm

from xspde.common.progress import DELAY
from xspde.estimation.search import Report

FITTING = "fitting"


@dataclass(frozen=True)
class Step:
    """What `progress` is told. The likelihood jumps when the mesh or the sample of sites grows."""

    number: int
    log_likelihood: float
    nodes: int
    sites: int
    stage: str = FITTING  # or, in `autofit`, the candidate that is being tried


Progress: TypeAlias = bool | Callable[[Step], object] | None


class CallbackError(Exception):
    """Carries what the user's function raised, past code that survives its own errors."""


class Reporter:
    """Tells the user's function, and a bar."""

    def __init__(self, progress: Progress, bar: tqdm) -> None:
        self._progress = progress
        self._bar = bar
        self._numbers = count(1)

    def at(self, stage: str = FITTING, log_jacobian: float = 0.0) -> Report:
        """The report of one stage. The Jacobian is that of the transforms."""

        def report(log_likelihood: float, nodes: int, sites: int) -> None:
            self._tell(
                Step(next(self._numbers), log_likelihood + log_jacobian, nodes, sites, stage)
            )

        return report

    def _tell(self, step: Step) -> None:
        if callable(self._progress):
            try:
                self._progress(step)
            except Exception as error:
                raise CallbackError(error) from None
        text = f"log-likelihood {step.log_likelihood:.2f}"
        if step.nodes:
            text += f" on {step.nodes:,} nodes"
        doing = FITTING if step.stage == FITTING else f"trying {step.stage}"
        self._bar.set_description_str(doing, refresh=False)
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()


@contextmanager
def reporting(progress: Progress) -> Iterator[Reporter]:
    """What the user's function raises comes out of this block as it was."""
    hidden = callable(progress) or not progress
    layout = "{desc}: step {n}{postfix} [{elapsed}]"
    with tqdm(disable=hidden, delay=DELAY, leave=False, bar_format=layout) as bar:
        try:
            yield Reporter(progress, bar)
        except CallbackError as carrier:
            raise carrier.args[0] from None
