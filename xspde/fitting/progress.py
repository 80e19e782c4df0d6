"""Telling the user how a fit is going."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import TypeAlias

from tqdm import tqdm

from xspde.common.progress import DELAY
from xspde.estimation.stages import Report, Status

FITTING = "fitting"


@dataclass(frozen=True)
class Step:
    """What `progress` is told. The likelihood jumps when the mesh or the sample of sites grows."""

    number: int
    log_likelihood: float
    nodes: int
    sites: int
    stage: str = FITTING  # or, in `autofit`, the candidate that is being tried
    seconds_left: float | None = None  # a rough estimate, where there is one


Progress: TypeAlias = bool | Callable[[Step], object] | None


class CallbackError(Exception):
    """Carries what the user's function raised, past code that survives its own errors."""


class Reporter:
    """Passes each step of a fit to the user's function, or shows it on a bar."""

    def __init__(self, progress: Progress, bar: tqdm) -> None:
        self._progress = progress
        self._bar = bar
        self._numbers = count(1)
        self._last_time = time.perf_counter()

    def at(self, stage: str = FITTING, log_jacobian: float = 0.0) -> Report:
        """The report of one stage. The Jacobian is that of the transforms."""

        def report(status: Status) -> None:
            now = time.perf_counter()
            seconds, self._last_time = now - self._last_time, now
            # How many candidates will follow a trial is not known.
            left = status.steps_left if stage == FITTING else None
            step = Step(
                next(self._numbers),
                status.log_likelihood + log_jacobian,
                status.nodes,
                status.sites,
                stage,
                None if left is None else left * seconds,
            )
            self._tell(step, status)

        return report

    def _tell(self, step: Step, status: Status) -> None:
        if callable(self._progress):
            try:
                self._progress(step)
            except Exception as error:
                raise CallbackError(error) from None
        text = f"log-likelihood {step.log_likelihood:.2f}"
        if step.nodes:
            text += f" on {step.nodes:,} nodes"
        if step.seconds_left is not None:
            text += f", about {tqdm.format_interval(math.ceil(step.seconds_left))} left"
        doing = FITTING if step.stage == FITTING else f"trying {step.stage}"
        if status.stages > 1:
            doing += f", stage {status.stage} of {status.stages}"
        self._bar.set_description_str(doing, refresh=False)
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()


@contextmanager
def reporting(progress: Progress) -> Iterator[Reporter]:
    """A reporter for one call. What the user's function raises leaves the block unchanged."""
    hidden = callable(progress) or not progress
    layout = "{desc}: step {n}{postfix} [{elapsed}]"
    with tqdm(disable=hidden, delay=DELAY, leave=False, bar_format=layout) as bar:
        try:
            yield Reporter(progress, bar)
        except CallbackError as carrier:
            raise carrier.args[0] from None
