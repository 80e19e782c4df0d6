"""The sd of each site's persistent effect. Its coordinate is like the nugget's, and reaches zero.

Where no site is visited twice the effect is one more nugget, so it is held at zero.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from xspde.common import Array
from xspde.common.messages import Note
from xspde.model import arguments
from xspde.model.effects import SiteEffect, find
from xspde.model.parameters import Parameters
from xspde.model.temporal import Temporal
from xspde.parameters.group import ParameterGroup, Setup, Stored
from xspde.parameters.nugget import soft_coordinate, soft_sd
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import POSITIVE, Labels, Row, Section

_NO_EFFECT = Note("is at its lower bound: the sites show no offsets beyond any persistent field.")


class SiteSd(ParameterGroup):
    key = "site_sd"

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return True  # it is the data that say whether a part lasts

    def __init__(self, setup: Setup) -> None:
        self.coordinates = []
        self._names = setup.names
        self._lasts = setup.data.linking is not None and setup.data.linking.persistent
        if not self._lasts:
            return
        self._known = np.where(setup.data.revisited, np.nan, 0)
        for j, name in enumerate(setup.names):
            if _name(name) in setup.options.fixed:
                value = setup.options.fixed[_name(name)]
                self._known[j] = arguments.positive("site_sd", value, (name,), zero=True)[0]
        self._free = np.flatnonzero(np.isnan(self._known))

        start = _sds(setup.start_temporal)
        self._local = setup.persistent_guess.local
        if start is None:
            start = setup.persistent_guess.nugget
        self.coordinates = [
            soft_coordinate(_name(setup.names[j]), start[j] / self._local[j], _NO_EFFECT)
            for j in self._free
        ]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if not self._lasts:
            return parameters
        sd = self._known.copy()
        sd[self._free] = self._local[self._free] * soft_sd(theta)
        return self.restore(sd, parameters)

    def constraints(self, fixed: Mapping[str, float]) -> Mapping[str, float]:
        # A fixed sd has no coordinate, so that it can be zero.
        held = {_name(name) for name in self._names} if self._lasts else set()
        return {name: value for name, value in fixed.items() if name not in held}

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if _sds(parameters.temporal) is None:
            return []
        return [
            Row(_name(name), partial(_sd, j), POSITIVE, Section.TIME, unit, in_variance=True)
            for j, (name, unit) in enumerate(zip(labels.names, labels.units, strict=True))
        ]

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return _sds(parameters.temporal)

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return parameters.with_persistent(SiteEffect(np.array(stored, float)))


def _name(variable: str) -> str:
    return f"site_sd[{variable}]"


def _sds(temporal: Temporal) -> Array | None:
    effect = find(temporal.persistent, SiteEffect)
    return None if effect is None else effect.sd


def _sd(j: int, parameters: Parameters) -> float:
    sds = _sds(parameters.temporal)
    return 0.0 if sds is None else sds[j]
