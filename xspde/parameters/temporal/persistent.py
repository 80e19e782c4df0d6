"""The field that all times or replicates share.

It is one "matern" system with its own ranges, sds and correlations. It takes its smoothness, its
anisotropy and its shifts from the changing field, because it has only one draw to tell them by.
"""

from dataclasses import replace

import numpy as np

from xspde.common import Array
from xspde.common.types import PriorPreset
from xspde.model import matern
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum
from xspde.model.system import System
from xspde.parameters.field import margins, systems
from xspde.parameters.field.triangular import Template, TriangularForm
from xspde.parameters.group import Note, ParameterGroup, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import Labels, Row, Section
from xspde.priors import Distribution

TAG = "@persistent"
_AT_BOUND = Note(
    "is at its bound: the data say little of a persistent field, and persistent=False may do as "
    "well.",
    alarm=False,
)


class Persistent(ParameterGroup):
    key = "persistent"

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return True  # it is the data that say whether a part lasts

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.coordinates = []
        if setup.data.linking is None or not setup.data.linking.lasting:
            return
        p, orders = len(setup.names), setup.orders
        by_column = np.tile(orders.alpha.diagonal(), (p, 1))
        orders = replace(orders, alpha=by_column, free_noise_kappa=False)
        independent = setup.options.structure == "independent"
        template = Template(
            setup.names, "independent" if independent else "matern", orders, setup.range_limits, TAG
        )
        start = setup.lasting_guess.with_margins_of(setup.start_temporal.persistent)
        self._form = TriangularForm(template, start)
        self.coordinates = [replace(own, at_bound=_AT_BOUND) for own in self._form.coordinates]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if not len(theta):
            return parameters
        system = self._form.build(theta)
        if parameters.spde.fractional:
            system = matern.with_smoothness(system, parameters.process.smoothness)
        return _with(system, parameters)

    def preset_priors(self, preset: PriorPreset, start: Parameters) -> dict[str, Distribution]:
        return margins.pc_priors(self._setup, TAG) if preset == "pc" and self.coordinates else {}

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if parameters.temporal.persistent is None:
            return []
        rows = margins.margin_rows(labels, _field_alone, TAG)
        return [replace(row, section=Section.TIME) for row in rows]

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        persistent = parameters.temporal.persistent
        if persistent is None:
            return None
        scales = [
            systems.store_system(system)
            | {"stretch": system.stretch, "fractional": system.fractional}
            for system in persistent.systems
        ]
        return {"systems": scales, "shift": persistent.shift}

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        scales = []
        for entry in stored["systems"]:
            stretch = None if entry["stretch"] is None else tuple(entry["stretch"])
            system = systems.restore_system(entry)
            scales.append(replace(system, stretch=stretch, fractional=entry["fractional"]))
        shift = None if stored["shift"] is None else np.array(stored["shift"], float)
        temporal = replace(parameters.temporal, persistent=SystemSum(tuple(scales), shift))
        return replace(parameters, temporal=temporal)


def _with(system: System, parameters: Parameters) -> Parameters:
    changing = parameters.spde
    system = replace(system, stretch=changing.systems[-1].stretch)
    persistent = SystemSum((system,), changing.shift)
    return replace(parameters, temporal=replace(parameters.temporal, persistent=persistent))


def _field_alone(parameters: Parameters) -> margins.Margins:
    assert parameters.temporal.persistent is not None
    return margins.Margins(parameters.temporal.persistent)
