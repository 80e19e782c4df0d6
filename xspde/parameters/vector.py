"""All the groups of parameters together. This is the only module that lists them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from xspde.common import Array
from xspde.common.types import PriorPreset
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum
from xspde.parameters.basis import BasisSds
from xspde.parameters.families import Families
from xspde.parameters.field.anisotropy import Anisotropy
from xspde.parameters.field.gneiting import Gneiting
from xspde.parameters.field.shift import Shift
from xspde.parameters.field.smoothness import Smoothness
from xspde.parameters.field.systems import Systems
from xspde.parameters.field.variation import Slopes
from xspde.parameters.group import ParameterGroup, Setup, Stored
from xspde.parameters.nugget import Nugget
from xspde.parameters.power import Power
from xspde.parameters.rows import Labels, Row
from xspde.parameters.sources import SourceBiases
from xspde.parameters.temporal.persistent import Persistent
from xspde.parameters.temporal.sites import SiteSd
from xspde.parameters.temporal.time_scale import TimeScale
from xspde.parameters.vertical import Depth
from xspde.priors import Distribution

# In the order in which they are applied: each builds on what those before it made.
GROUPS: tuple[type[ParameterGroup], ...] = (
    Systems,
    Smoothness,
    Gneiting,
    Anisotropy,
    Shift,
    Depth,
    TimeScale,
    Persistent,
    SiteSd,
    SourceBiases,
    Nugget,
    BasisSds,
    Families,
    Power,
    Slopes,
)

_EMPTY = Parameters(SystemSum(()), np.zeros((0, 0)))


class ParameterVector:
    """The coordinates of one fit's groups, end to end as one vector θ."""

    def __init__(self, groups: Sequence[ParameterGroup]) -> None:
        self.groups = groups
        self.coordinates = [coordinate for group in groups for coordinate in group.coordinates]
        self.lower = np.array([coordinate.lower for coordinate in self.coordinates], float)
        self.upper = np.array([coordinate.upper for coordinate in self.coordinates], float)
        start = np.array([coordinate.start for coordinate in self.coordinates], float)
        self.start = np.clip(start, self.lower, self.upper)

    @classmethod
    def for_fit(cls, setup: Setup) -> "ParameterVector":
        return cls(
            [group(_for(group, setup)) for group in GROUPS if group.is_wanted(setup.options)]
        )

    def spans(self) -> Iterator[tuple[ParameterGroup, slice]]:
        """Each group, and where its coordinates lie in θ."""
        first = 0
        for group in self.groups:
            last = first + len(group.coordinates)
            yield group, slice(first, last)
            first = last

    def build(self, theta: Array) -> Parameters:
        parameters = _EMPTY
        for group, span in self.spans():
            parameters = group.apply(theta[span], parameters)
        return parameters

    def constraints(self, fixed: Mapping[str, float]) -> Mapping[str, float]:
        for group in self.groups:
            fixed = group.constraints(fixed)
        return fixed

    def preset_priors(self, preset: PriorPreset) -> dict[str, Distribution]:
        start = self.build(self.start)
        priors: dict[str, Distribution] = {}
        for group in self.groups:
            priors |= group.preset_priors(preset, start)
        return priors

    def weak_priors(self, setup: Setup) -> dict[str, Distribution]:
        return {
            row: prior
            for group in self.groups
            for row, prior in group.weak_priors(_for(group, setup)).items()
        }

    def standing_priors(self, setup: Setup) -> dict[str, Distribution]:
        return {
            row: prior
            for group in self.groups
            for row, prior in group.standing_priors(_for(group, setup)).items()
        }

    def reportable(self, theta: Array) -> "ParameterVector | None":
        """See `ParameterGroup.reportable`."""
        groups = []
        for group, span in self.spans():
            reported = group.reportable(theta[span])
            if reported is None:
                return None
            groups.append(reported)
        return ParameterVector(groups)


def _for(group: ParameterGroup | type[ParameterGroup], setup: Setup) -> Setup:
    return setup.of_fields if group.of_fields else setup


def summary_rows(labels: Labels, parameters: Parameters) -> dict[str, Row]:
    """The rows of parameters that are shaped like these, by name and in the summary's order."""
    of_fields = labels.first(parameters.field_count)
    rows = [
        row
        for group in GROUPS
        for row in group.rows(of_fields if group.of_fields else labels, parameters)
    ]
    return {row.name: row for row in sorted(rows, key=lambda row: row.section)}


def store(parameters: Parameters) -> dict[str, Stored]:
    parts = {group.key: group.store(parameters) for group in GROUPS}
    return {key: part for key, part in parts.items() if part is not None}


def restore(stored: Mapping[str, Stored]) -> Parameters:
    parameters = _EMPTY
    for group in GROUPS:
        if group.key in stored:
            parameters = group.restore(stored[group.key], parameters)
    return parameters
