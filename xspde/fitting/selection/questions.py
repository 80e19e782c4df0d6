"""What `autofit` decides. A new option joins the search as one more `Question` in `ROUNDS`."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from xspde.engines.dense.places import is_wide
from xspde.estimation.levels import means_differ
from xspde.estimation.regions import LONG_RANGE
from xspde.fitting.combinations import is_polar
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import FitKeywords
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.season import USUAL_HARMONICS, shows_seasons
from xspde.model.parameters import Parameters
from xspde.parameters.nugget import known_sds, shows_nugget
from xspde.parameters.options import FitOptions

_MOST_TRIANGULAR = 3  # variables; with more, the system has too many parameters to gain from
_MOST_LINKED_MEANS = 50  # replicates
_MOST_WITHOUT_MEAN = 0.05  # of the replicates, which a mean of their own would leave unpredicted


def listed(items: list[str], word: str) -> str:
    """As in "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} {word} {last}" if others else last


class Question(ABC):
    """Whether to make one change to the model."""

    label: ClassVar[str]
    change: ClassVar[FitKeywords]
    settled_by: ClassVar[tuple[str, ...]] = ()  # keywords that hold it, besides those it changes
    prunable: ClassVar[bool] = True  # whether later changes could make it idle

    def is_open(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        if any(name in given for name in self.change):
            return False
        settled = any(given.get(name) is not None for name in self.settled_by)
        return not settled and self.applies(options, inputs)

    def is_taken(self, keywords: FitKeywords) -> bool:
        return all(keywords.get(name) == value for name, value in self.change.items())

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        """Whether it can be asked of these data, under the options that are held."""
        return True

    def is_evident(self, inputs: Inputs, leader: Parameters) -> bool:
        """Whether the data plainly call for it, so that it need not win by its score."""
        return False

    def is_sound(self, inputs: Inputs, estimate: Parameters) -> bool:
        """Whether its candidate's score, at this estimate, was won by what it asks about."""
        return True

    @abstractmethod
    def sentence(self, fitted: Fitted) -> str:
        """What a yes means, with the figures of the final fit."""


class ReplicateMeans(Question):
    label = "a mean for each replicate"
    change: ClassVar[FitKeywords] = {"replicate_mean": "separate"}
    prunable = False

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        data = inputs.data
        if data.replicate_count == 1 or not len(data.owner) or data.bases:
            return False
        if data.linking is not None or inputs.options.season:
            return False  # such means would rule out forecasts, or cost a column each
        too_few = data.observed.sum(axis=0) <= np.bincount(data.owner, minlength=data.size)[:, None]
        return bool(too_few.mean(axis=1).max() <= _MOST_WITHOUT_MEAN)

    def is_evident(self, inputs: Inputs, leader: Parameters) -> bool:
        # A long range can pass for the means at little cost in likelihood, but distorts the model.
        data, smoothness = inputs.data, leader.process.smoothness
        return any(means_differ(data, j, smoothness) for j in range(data.size))

    def sentence(self, fitted: Fitted) -> str:
        return "The replicates differ in level, so each has its own mean."


class Seasons(Question):
    label = "a seasonal cycle"
    change: ClassVar[FitKeywords] = {"season": USUAL_HARMONICS}
    prunable = False

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        return shows_seasons(inputs.replicates) and not inputs.data.separate

    def sentence(self, fitted: Fitted) -> str:
        return "The mean follows the seasons."


class PersistentPart(Question):
    label = "a persistent part"
    change: ClassVar[FitKeywords] = {"persistent": True}

    def is_open(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        # Linked replicates have a column for each of their own coefficients.
        count = inputs.data.replicate_count
        too_many = given.get("replicate_mean") == "separate" and count > _MOST_LINKED_MEANS
        return not too_many and super().is_open(given, options, inputs)

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        data = inputs.data
        independent = data.linking is None and data.replicate_count > 1
        if data.has_varying_range:
            return False
        # A sample of wide data is cut into sectors, which share nothing.
        return independent and options.has_spde and not is_wide(data.points, data.spherical)

    def sentence(self, fitted: Fitted) -> str:
        return "The replicates share a persistent pattern."


class NoPersistentPart(Question):
    label = "dropping the persistent part"
    change: ClassVar[FitKeywords] = {"persistent": False}
    prunable = False

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        return inputs.options.time is not None

    def sentence(self, fitted: Fitted) -> str:
        return "No pattern persists through the record."


class Smoothness(Question):
    label = "an estimated smoothness"
    change: ClassVar[FitKeywords] = {"nu": "estimate"}
    settled_by = ("alpha", "noise_alpha", "noise_kappa", "start")

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        return options.has_spde and options.structure != "full"

    def sentence(self, fitted: Fitted) -> str:
        pairs = zip(fitted.inputs.names, fitted.posterior.process.smoothness, strict=True)
        values = listed([f"{nu:.2g} for {name}" for name, nu in pairs], "and")
        default = 2 - fitted.inputs.data.dim / 2
        return f"The smoothness is estimated: ν is {values} (under {default:g} is rough)."


class CorrelatedNugget(Question):
    label = "a correlated nugget"
    change: ClassVar[FitKeywords] = {"nugget": "correlated"}

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        data = inputs.data
        if options.asymmetric or not all(shows_nugget(data, j) for j in range(data.size)):
            return False
        return bool((data.observed.sum(axis=1) > 1).any())

    def sentence(self, fitted: Fitted) -> str:
        return "The noise of the variables at one site is correlated."


class Anisotropy(Question):
    label = "anisotropy"
    change: ClassVar[FitKeywords] = {"anisotropic": True}

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        data = inputs.data
        if data.linking is not None and is_wide(data.points, data.spherical):
            return False
        return options.has_spde and data.dim == 2 and not is_polar(data.points, data.spherical)

    def sentence(self, fitted: Fitted) -> str:
        systems = fitted.posterior.parameters.spde.systems
        ratio, angle = max(system.anisotropy for system in systems)
        return (
            f"Correlation reaches {'up to ' if len(systems) > 1 else ''}{ratio:.1f} times as far "
            f"in one direction, {angle:.0f}° anticlockwise from east, as across it."
        )


class Independent(Question):
    label = "independent variables"
    change: ClassVar[FitKeywords] = {"structure": "independent"}

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        return inputs.data.size > 1 and not options.asymmetric

    def sentence(self, fitted: Fitted) -> str:
        return "The fields show no clear correlation, so they are taken as independent."


class Triangular(Question):
    label = "the triangular structure"
    change: ClassVar[FitKeywords] = {"structure": "triangular"}

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        return 1 < inputs.data.size <= _MOST_TRIANGULAR

    def sentence(self, fitted: Fitted) -> str:
        return "The fields are correlated differently over short and long distances."


class Scales(Question):
    label = "a second scale"
    change: ClassVar[FitKeywords] = {"scales": 2}

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        return options.has_spde

    def sentence(self, fitted: Fitted) -> str:
        ranges = np.sort([scale.ranges for scale in fitted.posterior.process.scales], axis=0)
        where = fitted.inputs.where
        parts = [
            f"{where.length_in_words(short)} and {where.length_in_words(long)} for {name}"
            for name, (short, long) in zip(fitted.inputs.names, ranges.T, strict=True)
        ]
        return f"There are patterns on two scales, with ranges near {', and '.join(parts)}."


class Trend(Question):
    label = "a linear trend"
    change: ClassVar[FitKeywords] = {"mean": "linear"}

    def sentence(self, fitted: Fitted) -> str:
        return "The mean has a linear trend across the region."


class RegionalSpread(Question):
    label = "an sd and a nugget that vary"
    change: ClassVar[FitKeywords] = {"varying": ["sd", "nugget"]}

    def is_open(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        # A varying sd multiplies every scale. A fit then gives up the long one, which fills gaps.
        suits = given.get("scales", 1) == 1 or "sd" not in (self.change["varying"] or ())
        return suits and super().is_open(given, options, inputs)

    def applies(self, options: FitOptions, inputs: Inputs) -> bool:
        has_nugget = (known_sds(options, inputs.names, inputs.data) != 0).any()
        return bool(has_nugget) and options.nugget_kind != "bias-correction"

    def is_sound(self, inputs: Inputs, estimate: Parameters) -> bool:
        # On a field with a very long range, a surface of the sd is a trend in disguise.
        is_long = estimate.process.ranges > LONG_RANGE * inputs.data.extent
        surfaces = estimate.variation.surfaces
        return not any(own.quantity == "sd" and is_long[own.variable] for own in surfaces)

    def sentence(self, fitted: Fitted) -> str:
        surfaces = fitted.posterior.parameters.variation.surfaces
        if not surfaces:
            return "Regions differed in the sample, but do not in all the data."
        parts = [f"the {own.quantity} of {fitted.inputs.names[own.variable]}" for own in surfaces]
        return f"Regions differ in {listed(parts, 'and')}."


class RegionalNugget(RegionalSpread):
    """For where the sd may not vary.

    On simulated fields of two scales it lowers the held-out CRPS by 5% if the noise is uneven, and
    is not taken if the noise is even. `benchmarks/rules.py` measures that.
    """

    label = "a nugget that varies"
    change: ClassVar[FitKeywords] = {"varying": ["nugget"]}


# The transform is decided between the first round and the second. The questions of one round are
# put to the same model, and so can be tried side by side.
ROUNDS: tuple[tuple[Question, ...], ...] = (
    (ReplicateMeans(), Seasons()),
    (Smoothness(), CorrelatedNugget()),
    (Anisotropy(), Independent()),
    (Scales(), Triangular(), Trend()),
    (PersistentPart(), NoPersistentPart()),
)
