"""The field that all times or replicates share.

It is one "matern" system with its own ranges, sds and correlations. It takes its smoothness, its
anisotropy and its shifts from the changing field, because it has only one draw to tell them by.
"""

from dataclasses import replace

import numpy as np

from xspde.common import Array
from xspde.common.messages import Note
from xspde.common.types import PriorPreset
from xspde.model import matern
from xspde.model.effects import FieldEffect, find
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum, as_system_sum
from xspde.model.system import System
from xspde.model.temporal import Temporal
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.field import margins, systems
from xspde.parameters.field.triangular import Template, TriangularForm
from xspde.parameters.group import ParameterGroup, Setup, Stored
from xspde.parameters.rows import Labels, Row, Section
from xspde.priors import Distribution

TAG = "@persistent"
_SHARED = Note(
    "is at its bound: as far as the variables have persistent patterns, they share them as "
    "closely as the model allows."
)
# By the row's quantity, at its lower and at its upper bound. None is an alarm, because one draw of
# a field seldom determines all its parameters, and the maps hardly depend on those.
_AT_BOUNDS = {
    "range": BoundNotes.meaning(
        "whatever persists is each site's own, and forms no pattern.",
        "whatever persists in this field is a level or a trend across the region.",
    ),
    "sd": BoundNotes.meaning(
        "this variable shows no persistent field.", "the data do not determine it."
    ),
    "correlation": BoundNotes.both(_SHARED),
}


class Persistent(ParameterGroup):
    key = "persistent"
    of_fields = True

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.coordinates = []
        if setup.data.linking is None or not setup.data.linking.persistent:
            return
        p, orders = len(setup.names), setup.orders
        by_column = np.tile(orders.alpha.diagonal(), (p, 1))
        orders = replace(orders, alpha=by_column, free_noise_kappa=False)
        independent = setup.options.structure == "independent"
        template = Template(
            setup.names, "independent" if independent else "matern", orders, setup.range_limits, TAG
        )
        start = setup.persistent_guess.with_margins_of(_field_of(setup.start_temporal))
        self._form = TriangularForm(template, start)
        for coordinate in self._form.coordinates:
            notes = _AT_BOUNDS[coordinate.name.partition("[")[0]]
            self.coordinates.append(replace(coordinate, notes=notes))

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
        if _field_of(parameters.temporal) is None:
            return []
        rows = margins.margin_rows(labels, _field_alone, TAG)
        return [replace(row, section=Section.TIME) for row in rows]

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        persistent = _field_of(parameters.temporal)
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
        return parameters.with_persistent(FieldEffect(SystemSum(tuple(scales), shift)))


def _with(system: System, parameters: Parameters) -> Parameters:
    changing = parameters.spde
    system = replace(system, stretch=changing.systems[-1].stretch)
    return parameters.with_persistent(FieldEffect(SystemSum((system,), changing.shift)))


def _field_of(temporal: Temporal) -> SystemSum | None:
    effect = find(temporal.persistent, FieldEffect)
    return None if effect is None else as_system_sum(effect.process)


def _field_alone(parameters: Parameters) -> margins.Margins:
    return margins.Margins(parameters.fields[-1])
