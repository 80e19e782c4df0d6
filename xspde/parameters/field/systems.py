"""The systems of SPDEs whose sum is the field: one for each scale."""

from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import scipy  # its stats load only if they are used

from xspde.common import Array
from xspde.common.types import PriorPreset
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum
from xspde.model.system import System
from xspde.parameters.field import margins
from xspde.parameters.field.full import FullForm
from xspde.parameters.field.triangular import Template, TriangularForm
from xspde.parameters.group import ParameterGroup, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import POSITIVE, REAL, Labels, Row, Section
from xspde.parameters.start import Guess
from xspde.priors import Distribution

_APART = 6.0  # the ratio of the ranges with which neighbouring scales start
_STORED_ARRAYS = ("b", "kappa", "alpha", "noise_alpha", "noise_kappa", "coupled")


class Systems(ParameterGroup):
    key = "systems"
    of_fields = True

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return options.has_spde

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        options = setup.options
        self.has_walls = options.structure == "full"  # where feedback makes the system singular
        form = FullForm if _may_rotate(setup) else TriangularForm
        self.forms: list[FullForm | TriangularForm] = []
        for tag, start in zip(margins.scale_tags(options.scales), _starts(setup), strict=True):
            template = Template(
                setup.names, options.structure, setup.orders, setup.range_limits, tag
            )
            self.forms.append(form(template, start))
        self.coordinates = [coordinate for form in self.forms for coordinate in form.coordinates]

    def _by_scale(self, theta: Array) -> list[tuple[FullForm | TriangularForm, Array]]:
        return list(zip(self.forms, np.split(theta, len(self.forms)), strict=True))

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        systems = tuple(form.build(part) for form, part in self._by_scale(theta))
        return replace(parameters, process=SystemSum(systems))

    def reportable(self, theta: Array) -> "Systems | None":
        reported = copy(self)
        reported.forms = []
        for form, part in self._by_scale(theta):
            real = form.with_real_kappa(part)
            if real is None:
                return None
            reported.forms.append(real)
        return reported

    def preset_priors(self, preset: PriorPreset, start: Parameters) -> dict[str, Distribution]:
        systems = start.spde.systems
        priors = {}
        for tag, system in zip(margins.scale_tags(len(systems)), systems, strict=True):
            if preset == "pc":
                priors.update(margins.pc_priors(self._setup, tag))
            else:
                priors.update(_paper_priors(self._setup.names, system, tag))
        return priors

    def weak_priors(self, setup: Setup) -> dict[str, Distribution]:
        priors = {}
        for tag in margins.scale_tags(len(self.forms)):
            priors.update(margins.weak_priors(setup, tag))
        return priors

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if not isinstance(parameters.process, SystemSum):
            return []
        systems = parameters.process.systems
        rows = margins.margin_rows(labels)
        for scale, tag in enumerate(margins.scale_tags(len(systems))):
            if len(systems) > 1:
                rows += margins.margin_rows(labels, partial(margins.one_scale, scale), tag)
            rows += _equation_rows(labels.names, systems[scale], scale, tag)
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        if not isinstance(parameters.process, SystemSum):
            return None
        return [store_system(system) for system in parameters.process.systems]

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return replace(parameters, process=SystemSum(tuple(map(restore_system, stored))))


def store_system(system: System) -> Stored:
    """A system's equations, without its anisotropy."""
    return {"dim": system.dim} | {name: getattr(system, name) for name in _STORED_ARRAYS}


def restore_system(stored: Stored) -> System:
    b, kappa, alpha, noise_alpha, noise_kappa, coupled = (
        np.array(stored[name]) for name in _STORED_ARRAYS
    )
    return System(b, kappa, alpha, noise_alpha, noise_kappa, coupled, stored["dim"])


def _given_systems(setup: Setup) -> tuple[System, ...] | None:
    """The start's systems, if it has one for each scale of the fit."""
    if isinstance(setup.start, SystemSum) and len(setup.start.systems) == setup.options.scales:
        return setup.start.systems
    return None


def _starts(setup: Setup) -> list[System | Guess]:
    """The start of each scale, the shortest first. They share the guessed range and variance."""
    systems = _given_systems(setup)
    if systems is not None:
        return list(systems)
    count = setup.options.scales
    guess = setup.guess.with_margins_of(setup.start)
    starts: list[System | Guess] = []
    for factor in _APART ** (np.arange(count) - (count - 1) / 2):
        sd = guess.sd * min(factor, 1) ** 0.5 / count**0.5
        starts.append(replace(guess, range=guess.range * factor, sd=sd))
    return starts


def _may_rotate(setup: Setup) -> bool:
    """Whether the noises can be rotated: they must be white, and no entry of b or κ pinned."""
    options, orders = setup.options, setup.orders
    if setup.cautious or options.structure != "full" or options.scales > 1:
        return False
    named = [*options.fixed, *options.named_priors]
    if options.prior == "paper" or any(name.startswith(("b[", "kappa[")) for name in named):
        return False
    second_order = (orders.alpha[np.tril_indices(len(setup.names))] == 2).all()
    return bool(second_order and not orders.noise_alpha.any())


def _paper_priors(names: tuple[str, ...], system: System, tag: str) -> dict[str, Distribution]:
    priors = {}
    for i, j in np.argwhere(system.coupled):
        entry = f"[{names[i]},{names[j]}]{tag}"
        # The paper's "large variances" must be large in the data's units, whatever those are.
        unit = system.kappa[j, j] ** (system.alpha[j, j] - system.alpha[i, j])
        priors[f"b{entry}"] = scipy.stats.norm(0, 1000 * abs(system.b[j, j]) * unit)
        if system.alpha[i, j] > 0:
            priors[f"kappa{entry}"] = scipy.stats.lognorm(100)
    return priors


def _equation_rows(names: tuple[str, ...], system: System, scale: int, tag: str) -> list[Row]:
    rows = []
    for i, j in np.argwhere(system.coupled):
        name = f"b[{names[i]},{names[j]}]{tag}"
        link = POSITIVE if i == j and system.b[i, j] > 0 else REAL
        rows.append(Row(name, partial(_of_system, scale, "b"), (i, j), link, Section.EQUATIONS))
    for i, j in np.argwhere(system.coupled & (system.alpha > 0)):
        name = f"kappa[{names[i]},{names[j]}]{tag}"
        rows.append(
            Row(name, partial(_of_system, scale, "kappa"), (i, j), POSITIVE, Section.EQUATIONS)
        )
    for j in np.flatnonzero(system.noise_alpha).tolist():
        name = f"noise_kappa[{names[j]}]{tag}"
        rows.append(
            Row(name, partial(_of_system, scale, "noise_kappa"), j, POSITIVE, Section.EQUATIONS)
        )
    return rows


def _of_system(scale: int, name: str, parameters: Parameters) -> Array:
    return getattr(parameters.spde.systems[scale], name)
