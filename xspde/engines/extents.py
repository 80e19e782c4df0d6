"""What each of n rows is a mean over: K nodes on the surface, and Q depths beneath each of them.

    row = Σ_a Σ_b share_a · depth_share_b · field(node_a, depth_b).

A point is one node. The node of an area stands for a patch of it, whose size is its `blur`. Rows
with fewer nodes than others are padded with shares of zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from xspde.common import Array
from xspde.model.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Extents:
    """Shares sum to one. Under a transform or a link they differ by variable and replicate."""

    nodes: Array  # (n, K, D)
    blur: Array  # (n, K): the mean square distance from a node to the points of its patch
    shares: Array  # (n, K, 1 or p, 1 or R)
    depths: Array  # (n, Q), where Q is 0 without a vertical axis
    depth_shares: Array  # (n, Q, 1 or p, 1 or R)

    @classmethod
    def of_points(cls, points: Array, depths: Array | None = None) -> "Extents":
        """Points (n, D), on the surface or at `depths` (n,)."""
        count = len(points)
        levels = np.empty((count, 0)) if depths is None else depths[:, None]
        blur, shares = np.zeros((count, 1)), np.ones((count, 1, 1, 1))
        return cls(points[:, None], blur, shares, levels, np.ones((*levels.shape, 1, 1)))

    @classmethod
    def joined(cls, parts: Sequence["Extents"]) -> "Extents":
        """The rows of one part after another."""

        def of_field(name: str) -> Array:
            arrays = [getattr(part, name) for part in parts]
            width, *rest = np.max([array.shape[1:] for array in arrays], axis=0)
            padded = []
            for array in arrays:
                padding = [(0, 0), (0, width - array.shape[1]), *[(0, 0)] * len(rest)]
                array = np.pad(array, padding, "constant" if "shares" in name else "edge")
                padded.append(np.broadcast_to(array, (len(array), width, *rest)))
            return np.concatenate(padded)

        return cls(*(of_field(field.name) for field in fields(cls)))

    def __getitem__(self, rows: Array) -> "Extents":
        return Extents(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def has_depth(self) -> bool:
        return self.depths.shape[1] > 0

    @property
    def is_area(self) -> Array:
        """(n,): whether a row covers more of the surface than a point."""
        return np.asarray(self.blur.any(axis=1))

    @property
    def is_mean(self) -> Array:
        """(n,): whether a row is a mean over an area or an interval of depth."""
        return np.asarray(self.is_area | (self.depths != self.depths[:, :1]).any(axis=1))

    @property
    def by_replicate(self) -> list[Array]:
        """The arrays that differ between the replicates, which make their last axis."""
        return [array for array in (self.shares, self.depth_shares) if array.shape[3] > 1]

    @property
    def centres(self) -> Array:
        """(n, D): the middle of each row's nodes."""
        is_used = np.asarray(self.shares.any(axis=(2, 3)))
        return np.mean(self.nodes, axis=1, where=is_used[..., None])

    @property
    def mean_depths(self) -> Array:
        """(n,): the middle of each row's depths, which needs a vertical axis."""
        return np.mean(self.depths, axis=1, where=np.asarray(self.depth_shares.any(axis=(2, 3))))

    def centred(self) -> "Extents":
        """Each row as the point in its middle."""
        return Extents.of_points(self.centres, self.mean_depths if self.has_depth else None)

    def log_nuggets(self, parameters: Parameters) -> Array:
        """(n, p): the log of the nugget's factor, which follows the field's sd with depth."""
        if parameters.vertical is None:
            return np.zeros((len(self.nodes), len(parameters.nugget)))
        return parameters.vertical.log_factors(self.mean_depths)[:, parameters.field_of]

    def of_replicates(self, numbers: Array) -> "Extents":
        shares, depth_shares = (
            array if array.shape[3] == 1 else array[..., numbers]
            for array in (self.shares, self.depth_shares)
        )
        return replace(self, shares=shares, depth_shares=depth_shares)


def shares_at(shares: Array, rows: Array, variables: Array, slots: Array) -> Array:
    """(N, ·): the shares (n, ·, 1 or p, 1 or R) of N values."""
    _, _, size, width = shares.shape
    return shares[rows, :, variables if size > 1 else 0, slots if width > 1 else 0]
