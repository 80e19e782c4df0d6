"""Which rows make one profile: those at one place, and those along one inclined hole."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xspde.common import Array
from xspde.common.indexing import distinct, indices_by_label

# The way down a hole, over the distance that it covers. A farm's name makes a far longer zigzag.
_MOST_DETOUR = 3.0


def profile_points(points: Array, depths: Array, labels: Array) -> Array:
    """For each of some rows, the one position (n, D) that stands for its profile."""
    places, place = distinct(points)
    links = [np.empty((2, 0), int)]
    codes = pd.factorize(labels)[0]
    for rows in indices_by_label(codes):
        rows = rows[np.argsort(depths[rows], kind="stable")]
        way = np.linalg.norm(np.diff(points[rows], axis=0), axis=1).sum()
        reach = np.linalg.norm(np.ptp(points[rows], axis=0))
        is_one_path = len(np.unique(depths[rows])) >= len(np.unique(place[rows]))
        if codes[rows[0]] >= 0 and is_one_path and 0 < way <= _MOST_DETOUR * reach:
            links.append(np.array([place[rows[:-1]], place[rows[1:]]]))
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(places), len(places)))
    profile = connected_components(graph, directed=False)[1]
    middles = np.array([members[len(members) // 2] for members in indices_by_label(profile)])
    return places[middles[profile[place]]]
