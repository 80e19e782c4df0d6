"""Which supernodes can be eliminated side by side, and where their update matrices lie.

Supernodes form a forest, and are numbered with children before parents. Those near the top, whose
subtrees hold much of the work, are *shared*: their children may run in different threads. A *task*
runs in one thread. It is one shared supernode, or a whole subtree below the shared ones. A *stage*
holds tasks that do not depend on each other.

A root has the parent −1. Lists that are indexed by parent have one more item at their end, so that
−1 stands for a shared supernode above all the roots.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.threads import cores

_TASKS_PER_CORE = 2.5  # several, so that the cores finish at about the same time


class Schedule(NamedTuple):
    """The order of the work, and the layout of its memory."""

    stages: list[list[Array]]  # leaves first; each task lists its supernodes, children first
    slot: Array  # where each supernode's update matrix begins in the workspace
    workspace: int  # how many numbers the workspace holds


def schedule(parent: Array, cost: Array, update_size: Array) -> Schedule:
    """Plan an elimination from each supernode's parent, cost and size of update matrix."""
    parents = parent.tolist()
    subtree_cost = _subtree_sums(parents, cost.tolist())
    task_limit = cost.sum() / (_TASKS_PER_CORE * cores()) if cores() > 1 else np.inf
    shared = [bool(total > task_limit) for total in subtree_cost] + [True]
    slot, workspace = _lay_out_memory(parents, shared, update_size.tolist())
    return Schedule(_stages(parents, shared, subtree_cost), slot, workspace)


def _subtree_sums(parents: list[int], values: list[float]) -> list[float]:
    """For each supernode, the sum of its own value and those of all its descendants."""
    sums = list(values)
    for supernode, parent in enumerate(parents):
        if parent >= 0:
            sums[parent] += sums[supernode]
    return sums


def _lay_out_memory(parents: list[int], shared: list[bool], sizes: list[int]) -> tuple[Array, int]:
    """Where each update matrix begins, and the size of the workspace.

    A supernode's region holds its children's update matrices side by side, and then their regions.
    Children that run one after the other reuse one region, and those that may run together do not.
    """
    count = len(parents)
    children_size, deeper_size = _region_sizes(parents, shared, sizes)
    slot = [0] * count
    # Within each supernode's region: where its next child's matrix goes, and that child's region.
    next_slot = [0] * (count + 1)
    next_region = [0] * count + [children_size[-1]]
    for supernode in reversed(range(count)):
        parent = parents[supernode]
        slot[supernode] = next_slot[parent]
        next_slot[parent] += sizes[supernode]

        region = next_region[parent]
        next_slot[supernode] = region
        next_region[supernode] = region + children_size[supernode]
        if shared[parent]:
            next_region[parent] += children_size[supernode] + deeper_size[supernode]
    # One more number gives even an empty matrix at the end an address.
    return np.array(slot), children_size[-1] + deeper_size[-1] + 1


def _region_sizes(
    parents: list[int], shared: list[bool], sizes: list[int]
) -> tuple[list[int], list[int]]:
    """The two parts of each supernode's region: its children's matrices, and their regions."""
    children_size = [0] * (len(parents) + 1)
    deeper_size = [0] * (len(parents) + 1)
    for supernode, parent in enumerate(parents):
        children_size[parent] += sizes[supernode]
        region_size = children_size[supernode] + deeper_size[supernode]
        if shared[parent]:
            deeper_size[parent] += region_size
        else:
            deeper_size[parent] = max(deeper_size[parent], region_size)
    return children_size, deeper_size


def _stages(parents: list[int], shared: list[bool], subtree_cost: list[float]) -> list[list[Array]]:
    """The tasks, grouped into stages. Within a stage the costliest start first."""
    tops = _task_tops(parents, shared)
    stage_numbers = _stage_numbers(parents, shared)
    top_array = np.array(tops)
    stages = defaultdict(list)
    for top in sorted(set(tops), key=lambda supernode: -subtree_cost[supernode]):
        members = np.flatnonzero(top_array == top)
        stages[stage_numbers[top]].append(_postorder(members, parents))
    return [stages[number] for number in sorted(stages)]


def _task_tops(parents: list[int], shared: list[bool]) -> list[int]:
    """For each supernode, the highest supernode of its task."""
    tops = list(range(len(parents)))
    for supernode in reversed(range(len(parents))):
        parent = parents[supernode]
        if not shared[parent]:
            tops[supernode] = tops[parent]
    return tops


def _stage_numbers(parents: list[int], shared: list[bool]) -> list[int]:
    """Subtrees run in stage 0, and a shared supernode one stage after the last of its children."""
    numbers = [0] * (len(parents) + 1)
    for supernode, parent in enumerate(parents):
        if shared[parent]:
            numbers[parent] = max(numbers[parent], numbers[supernode] + 1)
    return numbers


def _postorder(members: Array, parents: list[int]) -> Array:
    """Order a subtree depth first, which a graph in several pieces does not do by itself."""
    *descendants, top = members.tolist()
    children = defaultdict(list)
    for supernode in descendants:
        children[parents[supernode]].append(supernode)
    visited = []
    stack = [top]
    while stack:
        supernode = stack.pop()
        visited.append(supernode)
        stack += children.get(supernode, [])
    return np.array(visited[::-1])
