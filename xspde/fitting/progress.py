"""Telling the user how a fit is going."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import TypeAlias

from tqdm import tqdm

from xspde.estimation.search import Report

_DELAY = 2  # seconds, so that a quick fit shows no bar


@dataclass(frozen=True)
class Step:
    """What `progress` is told. The likelihood jumps when the mesh or the sample of sites grows."""

    number: int
    log_likelihood: float
    nodes: int
    sites: int


Progress: TypeAlias = bool | Callable[[Step], object] | None


@contextmanager
def reporting(progress: Progress, log_jacobian: float) -> Iterator[Report]:
    """Report to the user's function, or to a bar. The Jacobian is that of the transforms."""
    numbers = count(1)
    hidden = callable(progress) or not progress
    layout = "fitting: step {n}{postfix} [{elapsed}]"
    with tqdm(disable=hidden, delay=_DELAY, leave=False, bar_format=layout) as bar:

        def report(log_likelihood: float, nodes: int, sites: int) -> None:
            step = Step(next(numbers), log_likelihood + log_jacobian, nodes, sites)
            if callable(progress):
                progress(step)
            text = f"log-likelihood {step.log_likelihood:.2f}"
            if nodes:
                text += f" on {nodes:,} nodes"
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield report
