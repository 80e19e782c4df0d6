"""Notes on what the map leaves out, because it is of the field and not of the nugget."""

from collections.abc import Iterator

import numpy as np

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.common.messages import Argument, Code, Note, Phrase
from xspde.fitting.evidence import Evidence
from xspde.inputs.distributions.links import Measurement, expected_value
from xspde.inputs.distributions.rates import own_rate
from xspde.inputs.distributions.scoring import Scored
from xspde.model.families import tilted

_MOST_SCORED = 5000  # values, each of which takes a quadrature
_SHORTFALL = 0.05  # of the measurements' mean; under a log, a nugget of 0.32 gives that
_CLEAR = 2.0  # standard errors of the values' mean
_OTHER_RATE = 0.1  # the root mean square of the log of a site's own rate over the map's
_LEAST_VARIANCE = 1e-18


def maps_under_data(evidence: Evidence) -> Iterator[Note]:
    """For each variable whose map averages less than its values, for want of the nugget's share.

    It is an alarm if the gap is more than chance would give. `predict` raises it, and not the fit.
    """
    inputs, posterior = evidence.inputs, evidence.estimate.posterior
    for j, name in enumerate(inputs.names):
        scale = inputs.back_transform(j, posterior.parameters)
        has_noise = posterior.nugget[j, j] > 0 or name in inputs.options.family
        if not (scale.noise_moves_mean and has_noise and _may_fall_short(evidence, j)):
            continue
        scored, of_field, nugget = _held_out(evidence, j)
        if len(scored.values) < 2:
            continue
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            mapped = scale.of_field(nugget).moments(scored.mean, of_field)[0].mean()
            measured = scored.distribution.moments(scored.mean, of_field + nugget)[0].mean()
            if posterior.tempering is not None:
                measured *= np.exp(-posterior.tempering.noise_level[j])
            shortfall, values = 1 - mapped / measured, scored.values
        error = values.std() / np.sqrt(evidence.data.observed[:, j].sum())
        if shortfall > _SHORTFALL and mapped < values.mean():
            yield Note(
                f"The map of {name!r} lies about {shortfall:.0%} under the mean of its "
                "measurements, because it leaves out the share that the nugget adds on the way "
                "back from the model's scale.",
                Phrase(
                    "For what measurements would average, pass ",
                    Argument("noise", None),
                    " to predict or simulate.",
                ),
                Code("plot and aggregate include that share."),
                names=[name],
                alarm=bool(values.mean() - mapped > _CLEAR * error),
            )


def _may_fall_short(evidence: Evidence, j: int) -> bool:
    """A first look, with the values in the place of the field, which spares the held-out ones."""
    inputs, posterior = evidence.inputs, evidence.estimate.posterior
    observed, scale = evidence.data.observed[:, j], inputs.back_transform(j, posterior.parameters)
    some = sample(int(observed.sum()), _MOST_SCORED)
    field = (evidence.data.plain_values + inputs.offset)[:, j][observed][some]
    nugget = posterior.site_nugget[:, j][observed][some]
    with np.errstate(over="ignore", invalid="ignore"):
        measured = scale.of_measurement(np.ones(1)).moments(field, nugget)[0].sum()
        return bool(scale.of_field(nugget).backward(field).sum() < (1 - _SHORTFALL / 2) * measured)


def rates_off_map(evidence: Evidence) -> Iterator[Note]:
    """For each variable whose sites' own rates differ from the map by more than the map's sd."""
    inputs, posterior = evidence.inputs, evidence.estimate.posterior
    for j, name in enumerate(inputs.names):
        family = inputs.options.family_of(name)
        has_own_effect = posterior.nugget[j, j] > 0 or family.name == "negative_binomial"
        if family.link == "identity" or not has_own_effect:
            continue
        scored, of_field, nugget = _held_out(evidence, j)
        measurement = scored.distribution
        assert isinstance(measurement, Measurement)
        if not len(scored.values):
            continue
        mean, variance = scored.mean, np.maximum(of_field + nugget, _LEAST_VARIANCE)
        given = measurement.family, scored.values, measurement.size, mean, variance
        # The field takes its share of what a site's value says of its η.
        eta, share = tilted.by_family(*given), of_field / variance
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            mapped, spread = expected_value(measurement.family, nugget).moments(
                mean + share * (eta.mean - mean), share * nugget + share**2 * eta.variance
            )
            rate = own_rate(*given)[0]
            distance = np.mean((rate - mapped) ** 2 / spread)
            logs = np.abs(np.log(rate / mapped))
            difference = np.sqrt(np.mean(logs**2))
        if distance > 1 and difference > _OTHER_RATE:
            yield Note(
                f"The sites' own rates of {name!r} differ from the map by a factor of about "
                f"{np.exp(difference):.2g}, and by up to {np.exp(logs.max()):.2g}, which is more "
                "than its sd. The map averages over each site's own effect (the nugget or "
                "dispersion), even where that was counted.",
                Code("For the rates at the sites themselves, use site_rates()."),
                names=[name],
            )


def _held_out(evidence: Evidence, j: int) -> tuple[Scored, Array, Array]:
    """A sample of a variable's values, with the variances of their held-out field and nugget."""
    posterior = evidence.estimate.posterior
    mean, variance = (own[:, j] for own in posterior.tempered(*evidence.held_out, noise=False))
    rows, replicates = np.nonzero(~np.isnan(mean + variance))
    some = sample(len(rows), _MOST_SCORED)
    index = rows[some], replicates[some]
    scored = evidence.inputs.scored(j, posterior.parameters, index, mean[index], variance[index])
    of_field = np.maximum(variance[index] - evidence.noise(j)[index], 0)
    return scored, of_field, posterior.site_nugget[:, j][index]
