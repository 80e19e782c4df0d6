"""The sd of each site's persistent effect. Its coordinate is like the nugget's, and reaches zero.

Where no site is visited twice the effect is one more nugget, so it is held at zero.
"""

import numpy as np

from xspde.common import Array
from xspde.common.messages import Note
from xspde.model import arguments
from xspde.model.effects import SiteEffect, find
from xspde.model.parameters import Parameters
from xspde.model.temporal import Temporal
from xspde.parameters.group import ParameterGroup, Setup, Stored
from xspde.parameters.nugget import soft_coordinate, soft_sd
from xspde.parameters.rows import Labels, Row, Section, sd_rows

_ROW = "site_sd[{}]"
_NO_EFFECT = Note("is at its lower bound: the sites show no offsets beyond any persistent field.")


class SiteSd(ParameterGroup):
    key = "site_sd"

    def __init__(self, setup: Setup) -> None:
        self.coordinates = []
        self._persists = setup.data.linking is not None and setup.data.linking.persistent
        if not self._persists:
            return
        self.held = [_ROW.format(name) for name in setup.names]  # so that a fixed sd can be zero
        self._known = np.where(setup.data.revisited, np.nan, 0)
        for j, name in enumerate(setup.names):
            if _ROW.format(name) in setup.options.fixed:
                value = setup.options.fixed[_ROW.format(name)]
                self._known[j] = arguments.positive("site_sd", value, (name,), zero=True)[0]
        self._free = np.flatnonzero(np.isnan(self._known))

        start = _sds(setup.start_temporal)
        self._local = setup.persistent_guess.local
        if start is None:
            start = setup.persistent_guess.nugget
        self.coordinates = [
            soft_coordinate(_ROW.format(setup.names[j]), start[j] / self._local[j], _NO_EFFECT)
            for j in self._free
        ]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if not self._persists:
            return parameters
        sd = self._known.copy()
        sd[self._free] = self._local[self._free] * soft_sd(theta)
        return self.restore(sd, parameters)

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if _sds(parameters.temporal) is None:
            return []
        return sd_rows(_ROW, labels, _known_sds, Section.TIME, may_vanish=True)

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return _sds(parameters.temporal)

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return parameters.with_persistent(SiteEffect(np.array(stored, float)))


def _sds(temporal: Temporal) -> Array | None:
    effect = find(temporal.persistent, SiteEffect)
    return None if effect is None else effect.sd


def _known_sds(parameters: Parameters) -> Array:
    sds = _sds(parameters.temporal)
    return np.zeros(len(parameters.nugget)) if sds is None else sds
