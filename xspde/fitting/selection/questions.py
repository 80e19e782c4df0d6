"""What `autofit` decides. A new option joins the search as one more `Question` in `ROUNDS`."""

from typing import ClassVar

import numpy as np

from xspde import terms
from xspde.common.messages import listed
from xspde.engines.dense.places import is_wide
from xspde.estimation.levels import means_differ
from xspde.estimation.regions import LONG_RANGE
from xspde.fitting.combinations import Feature
from xspde.fitting.fitted import Fitted
from xspde.fitting.keywords import FitKeywords
from xspde.fitting.problems import needs_smoothness
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.season import USUAL_HARMONICS, shows_seasons
from xspde.model.parameters import Parameters
from xspde.parameters.nugget import known_sds, shows_nugget
from xspde.parameters.options import FitOptions

_MOST_TRIANGULAR = 3  # variables; with more, the system has too many parameters to gain from
_MOST_LINKED_MEANS = 50  # replicates
_MOST_WITHOUT_MEAN = 0.05  # of the replicates, which a mean of their own would leave unpredicted


class Question:
    """Whether to make one change to the model."""

    label: ClassVar[str]
    change: FitKeywords
    adds: ClassVar[tuple[Feature, ...]] = ()  # `CONFLICTS` says which calls rule these out
    meaning: ClassVar[str]  # of a yes, unless `sentence` is overridden
    prunable: ClassVar[bool] = True  # whether later changes could make it idle

    def is_open(self, given: FitKeywords, excluded: set[Feature]) -> bool:
        """Whether nothing has set its keywords yet, and nothing conflicts with its features."""
        return given.keys().isdisjoint(self.change) and excluded.isdisjoint(self.adds)

    def is_taken(self, keywords: FitKeywords) -> bool:
        return all(keywords.get(name) == value for name, value in self.change.items())

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        """Whether the change could help these data, beside the keywords that are set so far."""
        return True

    def is_evident(self, inputs: Inputs, leader: Parameters) -> bool:
        """Whether the data plainly call for it, so that it need not win by its score."""
        return False

    def is_sound(self, inputs: Inputs, estimate: Parameters) -> bool:
        """Whether its candidate's score, at this estimate, was won by what it asks about."""
        return True

    def sentence(self, fitted: Fitted) -> str:
        """What a yes means, with any figures of the final fit."""
        return self.meaning


class ReplicateMeans(Question):
    label = "a mean for each replicate"
    change = FitKeywords(replicate_mean="separate")
    adds: ClassVar[tuple[Feature, ...]] = (Feature.SEPARATE_MEANS,)
    meaning = "The replicates differ in level, so each has its own mean."
    prunable = False

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        data = inputs.data
        if data.replicate_count == 1 or not len(data.owner):
            return False
        if data.linking is not None:
            return False  # such means would rule out forecasts, or cost a column each
        too_few = data.observed.sum(axis=0) <= np.bincount(data.owner, minlength=data.size)[:, None]
        return bool(too_few.mean(axis=1).max() <= _MOST_WITHOUT_MEAN)

    def is_evident(self, inputs: Inputs, leader: Parameters) -> bool:
        # A long range can pass for the means at little cost in likelihood, but distorts the model.
        data, smoothness = inputs.data, leader.process.smoothness[leader.field_of]
        return any(means_differ(data, j, smoothness) for j in range(data.size))


class ReplicateLevels(ReplicateMeans):
    """The same question for a mean that is learnt from covariates, and so is shared by them all."""

    label = "a level for each replicate"
    adds = (Feature.TERMS,)
    meaning = "The replicates differ in level, so each has its own offset."

    def __init__(self, inputs: Inputs) -> None:
        axes = inputs.replicates.axes
        self._has_labels = len(axes) == 1 and bool(axes[0].keys)
        self.change = {"mean": [terms.group(str(axes[0].keys[0])) if self._has_labels else ""]}

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        is_free = inputs.data.linking is None and "replicate_mean" not in given
        return self._has_labels and bool(inputs.stacks) and is_free


class Seasons(Question):
    label = "a seasonal cycle"
    change = FitKeywords(season=USUAL_HARMONICS)
    adds = (Feature.SEASON,)
    meaning = "The mean follows the seasons."
    prunable = False

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        return shows_seasons(inputs.replicates)


class PersistentPart(Question):
    label = "a persistent part"
    change = FitKeywords(persistent=True)
    adds = (Feature.PERSISTENT,)
    meaning = "The replicates share a persistent pattern."

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        data = inputs.data
        if data.linking is not None or data.replicate_count == 1:
            return False
        if given.get("replicate_mean") == "separate" and data.replicate_count > _MOST_LINKED_MEANS:
            return False  # linked replicates have a column for each of their own coefficients
        # A sample of wide data is cut into sectors, which share nothing.
        return not is_wide(data.points, data.spherical)


class NoPersistentPart(Question):
    label = "dropping the persistent part"
    change = FitKeywords(persistent=False)
    meaning = "No pattern persists through the record."
    prunable = False

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        return inputs.options.time is not None


class FreeSmoothness(Question):
    label = "an estimated smoothness"
    change = FitKeywords(nu="estimate")
    adds = (Feature.NU, Feature.FRACTIONAL)

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        # A start gives the smoothness, and the models without an SPDE estimate it anyway.
        is_open = given.get("start") is None and options.has_spde
        return is_open and not needs_smoothness(inputs, options)

    def sentence(self, fitted: Fitted) -> str:
        pairs = zip(fitted.inputs.options.fields, fitted.posterior.process.smoothness, strict=True)
        values = listed([f"{nu:.2g} for {name}" for name, nu in pairs])
        default = 2 - fitted.inputs.data.dim / 2
        return f"The smoothness is estimated: ν is {values} (under {default:g} is rough)."


class CorrelatedNugget(Question):
    label = "a correlated nugget"
    change = FitKeywords(nugget="correlated")
    adds = (Feature.CORRELATED_NUGGET,)
    meaning = "The noise of the variables at one site is correlated."

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        data = inputs.data
        has_nuggets = not data.only_areas and all(shows_nugget(data, j) for j in range(data.size))
        return has_nuggets and bool((data.observed.sum(axis=1) > 1).any())


class Anisotropic(Question):
    label = "anisotropy"
    change = FitKeywords(anisotropic=True)
    adds = (Feature.ANISOTROPIC,)

    def sentence(self, fitted: Fitted) -> str:
        scales = fitted.posterior.parameters.spde.scales
        ratio, angle = min(scales, key=lambda scale: scale.ranges.min()).systems[0].anisotropy
        return (
            f"{'On the shortest scale, correlation' if len(scales) > 1 else 'Correlation'} reaches "
            f"{ratio:.1f} times as far in one direction, {round(angle) % 180}° anticlockwise from "
            "east, as across it."
        )


class Independent(Question):
    label = "independent variables"
    change = FitKeywords(structure="independent")
    adds = (Feature.INDEPENDENT,)
    meaning = "The fields show no clear correlation, so they are taken as independent."

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        return inputs.data.field_count > 1


class Triangular(Question):
    label = "the triangular structure"
    change = FitKeywords(structure="triangular")
    meaning = "The fields are correlated differently over short and long distances."

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        return 1 < inputs.data.field_count <= _MOST_TRIANGULAR


class SecondScale(Question):
    label = "a second scale"
    change = FitKeywords(scales=2)
    adds = (Feature.SCALES,)

    def is_taken(self, keywords: FitKeywords) -> bool:
        return keywords.get("scales", 1) > 1

    def sentence(self, fitted: Fitted) -> str:
        ranges = np.sort([scale.ranges for scale in fitted.posterior.process.scales], axis=0)
        where = fitted.inputs.where
        parts = [
            f"{listed([where.length_in_words(own) for own in by_scale])} for {name}"
            for name, by_scale in zip(fitted.inputs.options.fields, ranges.T, strict=True)
        ]
        count = "two" if len(ranges) == 2 else "three"
        return f"There are patterns on {count} scales, with ranges near {', and '.join(parts)}."


class LinearTrend(Question):
    label = "a linear trend"
    change = FitKeywords(mean="linear")
    meaning = "The mean has a linear trend across the region."


class RegionalSpread(Question):
    label = "an sd and a nugget that vary"
    change = FitKeywords(varying=["sd", "nugget"])
    adds = (Feature.VARYING,)

    def is_worth_asking(self, given: FitKeywords, options: FitOptions, inputs: Inputs) -> bool:
        # A varying sd multiplies every scale. A fit then gives up the long one, which fills gaps.
        suits = given.get("scales", 1) == 1 or "sd" not in (self.change["varying"] or ())
        if inputs.data.extents is not None:
            return False  # a surface would double their time, and depth has its own sd
        return suits and bool((known_sds(options, inputs.names, inputs.data) != 0).any())

    def is_sound(self, inputs: Inputs, estimate: Parameters) -> bool:
        # On a field with a very long range, a surface of the sd is a trend in disguise.
        surfaces = estimate.variation.surfaces
        varying = [surface.variable for surface in surfaces if surface.quantity == "sd"]
        return not (estimate.process.ranges[varying] > LONG_RANGE * inputs.data.extent).any()

    def sentence(self, fitted: Fitted) -> str:
        surfaces = fitted.posterior.parameters.variation.surfaces
        if not surfaces:
            return "Regions differed in the sample, but do not in all the data."
        names = fitted.inputs.names
        parts = [f"the {surface.quantity} of {names[surface.variable]}" for surface in surfaces]
        return f"Regions differ in {listed(parts)}."


class RegionalNugget(RegionalSpread):
    """The question that follows `RegionalSpread` where the sd may not vary.

    On simulated fields of two scales it lowers the held-out CRPS by 5% if the noise is uneven, and
    is not taken if the noise is even. `benchmarks/rules.py` measures that.
    """

    label = "a nugget that varies"
    change = FitKeywords(varying=["nugget"])


# The transform is decided between the first round and the second. The questions of one round are
# put to the same model, and so can be tried side by side.
ROUNDS: tuple[tuple[Question, ...], ...] = (
    (ReplicateMeans(), Seasons()),
    (FreeSmoothness(), CorrelatedNugget()),
    (Anisotropic(), Independent()),
    (SecondScale(), Triangular(), LinearTrend()),
    (PersistentPart(), NoPersistentPart()),
)
