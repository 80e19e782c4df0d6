"""Folds that lie as far from the other sites as a map's targets do (Linnenbrink et al. 2024).

The places are clustered ever more finely, and the clusters dealt out to the folds. The split is
taken whose distances to the nearest place of another fold are most like the targets' distances to
the nearest place, by Wasserstein's measure.
"""

import numpy as np
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines.data import Data

_CLUSTERED = 3000  # places; each of the others joins the nearest of those
_SPLITS = 30


def matched_folds(data: Data, count: int, rng: np.random.Generator, targets: Array) -> Array:
    """A fold for each row, the same for all the rows of a place."""
    places, place = data.places
    wanted = data.tree.query(targets)[0]
    some = sample(len(places), _CLUSTERED)
    centred = places[some] - places[some].mean(axis=0)
    along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
    nearest = KDTree(places[some]).query(places)[1]
    tree = hierarchy.ward(centred)

    splits = [rng.permutation(len(places)) % count]
    for clusters in np.unique(np.geomspace(count, len(some), _SPLITS).astype(int)):
        cluster = hierarchy.fcluster(tree, max(clusters, count), "maxclust") - 1
        # Dealt out along the longest axis, so that neighbouring clusters get other folds.
        middles = np.bincount(cluster, along) / np.bincount(cluster)
        if len(middles) >= count:
            splits.append((np.argsort(np.argsort(middles)) % count)[cluster[nearest]])

    def misfit(folds: Array) -> float:
        found = [
            KDTree(places[folds != fold]).query(places[some][folds[some] == fold])[0]
            for fold in range(count)
        ]
        return float(stats.wasserstein_distance(np.concatenate(found), wanted))

    return min(splits, key=misfit)[place]
