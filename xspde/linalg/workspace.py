"""The memory in which the tasks of one pass over the tree work, and what they leave each other.

It is all allocated by the calling thread. What a short-lived thread allocates stays with the
process after it is freed, where nothing else can use it.
"""

from collections.abc import Callable
from queue import SimpleQueue
from typing import NamedTuple, TypeVar

import numpy as np

from xspde.common import Array
from xspde.common.threads import cores, parallel_map
from xspde.linalg import supernodal
from xspde.linalg.schedule import Task
from xspde.linalg.symbolic import Analysis

R = TypeVar("R")


class Scratch(NamedTuple):
    """The memory that one thread's kernels work in. `supernodal.py` describes each array."""

    work: Array
    runs: Array
    front: Array


class Pass:
    """One pass over the tree: from the leaves to the root if `upward`, and otherwise back."""

    def __init__(self, analysis: Analysis, *, upward: bool) -> None:
        self._analysis = analysis
        self._upward = upward
        self._sizes = analysis.block * np.diff(analysis.tree.row_start)
        self._waiting: dict[int, Array] = {}  # packed update matrices, by supernode

    def run(self, stage: list[Task], kernel: Callable[[Array, Scratch], R]) -> list[R]:
        """Call `kernel` with each task's supernodes, when the matrices that it needs are there."""
        analysis = self._analysis
        idle: SimpleQueue[Scratch] = SimpleQueue()
        for _ in range(min(cores(), len(stage)) if analysis.parallel else 1):
            idle.put(self._scratch(stage))
        for task in stage:
            for supernode in self._traffic(task)[1]:
                size = self._sizes[supernode]
                self._waiting[supernode] = np.empty(size * (size + 1) // 2)

        def run_task(task: Task) -> R:
            scratch, (taken, left) = idle.get(), self._traffic(task)
            try:
                self._copy(taken, scratch.work, outward=False)
                result = kernel(task.supernodes, scratch)
                self._copy(left, scratch.work, outward=True)
                return result
            finally:
                idle.put(scratch)

        return parallel_map(run_task, stage, threaded=analysis.parallel)

    def _scratch(self, stage: list[Task]) -> Scratch:
        panel = 0 if self._upward else max(task.largest_panel for task in stage)
        return Scratch(
            work=np.empty(max(task.workspace for task in stage)),
            runs=np.empty(2 * self._analysis.widest_front + 4, np.int64),
            front=np.zeros(panel),
        )

    def _traffic(self, task: Task) -> tuple[dict[int, int], dict[int, int]]:
        """The slots of the matrices that a task takes, and of those that it leaves."""
        tree = self._analysis.tree
        top = {task.top: tree.slot[task.top]} if self._sizes[task.top] > 0 else {}
        below = {child: tree.slot_above[child] for child in task.below}
        return (below, top) if self._upward else (top, below)

    def _copy(self, slots: dict[int, int], work: Array, *, outward: bool) -> None:
        for supernode, slot in slots.items():
            packed = self._waiting[supernode] if outward else self._waiting.pop(supernode)
            supernodal.copy_triangle(work[slot:], self._sizes[supernode], packed, outward)
