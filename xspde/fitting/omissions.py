"""Notes on what the map leaves out, because it is of the field and not of the nugget."""

from collections.abc import Iterator

import numpy as np

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.common.messages import Argument, Code, Note, Phrase
from xspde.fitting.evidence import MOST_SCORED, VariableEvidence
from xspde.inputs.distributions.links import Measurement, expected_value
from xspde.inputs.distributions.rates import site_rate
from xspde.inputs.distributions.scoring import Scored
from xspde.model.families import tilted

_SHORTFALL = 0.05  # of the measurements' mean; under a log, a nugget of 0.32 gives that
_CLEAR = 2.0  # standard errors of the values' mean
_OTHER_RATE = 0.1  # the root mean square of the log of a site's own rate over the map's
_LEAST_VARIANCE = 1e-18


class MapWarning(Note):
    """A note that `predict` repeats as a warning, whenever it maps the field without noise."""


def map_under_data(variable: VariableEvidence) -> Iterator[Note]:
    """A note if the map averages less than the values, for want of the nugget's share.

    It is a `MapWarning` if the gap is more than chance would give.
    """
    posterior, back_transform, j = variable.posterior, variable.back_transform, variable.j
    has_noise = posterior.nugget[j, j] > 0 or variable.name in variable.inputs.options.family
    if not (back_transform.noise_moves_mean and has_noise and _may_fall_short(variable)):
        return
    scored, of_field, nugget = _held_out(variable)
    values = scored.values
    if len(values) < 2:
        return
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        mapped = back_transform.of_field(nugget).moments(scored.mean, of_field)[0].mean()
        measured = scored.distribution.moments(scored.mean, of_field + nugget)[0].mean()
        if posterior.tempering is not None:
            measured *= np.exp(-posterior.tempering.noise_level[j])
        shortfall = 1 - mapped / measured
    if shortfall > _SHORTFALL and mapped < values.mean():
        note = variable.note(
            f"The map of {variable.name!r} lies about {shortfall:.0%} under the mean of its "
            "measurements, because it leaves out the share that the nugget adds on the way back "
            "from the model's scale.",
            Phrase(
                "For what measurements would average, pass ",
                Argument("noise", None),
                " to predict or simulate.",
            ),
            Code("plot and aggregate include that share."),
        )
        is_clear = values.mean() - mapped > _CLEAR * values.std() / np.sqrt(variable.count)
        yield MapWarning(note) if is_clear else note


def _may_fall_short(variable: VariableEvidence) -> bool:
    """A first look, with the values in the place of the field, which spares the held-out ones."""
    observed, back_transform, j = variable.observed, variable.back_transform, variable.j
    some = sample(variable.count, MOST_SCORED)
    field = (variable.data.plain_values + variable.inputs.offset)[:, j][observed][some]
    nugget = variable.posterior.site_nugget[:, j][observed][some]
    with np.errstate(over="ignore", invalid="ignore"):
        measured = back_transform.of_measurement(np.ones(1)).moments(field, nugget)[0].sum()
        mapped = back_transform.of_field(nugget).backward(field).sum()
    return bool(mapped < (1 - _SHORTFALL / 2) * measured)


def rates_off_map(variable: VariableEvidence) -> Iterator[Note]:
    """A note if the sites' own rates differ from the map by more than the map's sd."""
    family, j = variable.family, variable.j
    has_site_effect = variable.posterior.nugget[j, j] > 0 or family.name == "negative_binomial"
    if family.link == "identity" or not has_site_effect:
        return
    scored, of_field, nugget = _held_out(variable)
    measurement = scored.distribution
    assert isinstance(measurement, Measurement)
    if not len(scored.values):
        return
    mean, variance = scored.mean, np.maximum(of_field + nugget, _LEAST_VARIANCE)
    given = measurement.family, scored.values, measurement.size, mean, variance
    # The field takes its share of what a site's value says of its η.
    eta, share = tilted.by_family(*given), of_field / variance
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        mapped, spread = expected_value(measurement.family, nugget).moments(
            mean + share * (eta.mean - mean), share * nugget + share**2 * eta.variance
        )
        rate = site_rate(*given)[0]
        distance = np.mean((rate - mapped) ** 2 / spread)
        logs = np.abs(np.log(rate / mapped))
        difference = np.sqrt(np.mean(logs**2))
    if distance > 1 and difference > _OTHER_RATE:
        yield variable.note(
            f"The sites' own rates of {variable.name!r} differ from the map by a factor of about "
            f"{np.exp(difference):.2g}, and by up to {np.exp(logs.max()):.2g}, which is more than "
            "its sd. The map averages over each site's own effect (the nugget or dispersion), even "
            "where that was counted.",
            Code("For the rates at the sites themselves, use site_rates()."),
        )


def _held_out(variable: VariableEvidence) -> tuple[Scored, Array, Array]:
    """A sample of a variable's values, with the variances of their held-out field and nugget."""
    index, scored = variable.scored_sample(as_mapped=True)
    variance = variable.held_out(as_mapped=True)[1]
    of_field = np.maximum(variance - variable.noise, 0)
    return scored, of_field[index], variable.posterior.site_nugget[:, variable.j][index]
