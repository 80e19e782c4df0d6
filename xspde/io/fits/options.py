"""The options of `fit` as plain values, so that a stored fit can be fitted again."""

from dataclasses import fields

import scipy  # its stats load only if they are used

from xspde.common.messages import Code, SPDEValueError
from xspde.parameters.group import Stored
from xspde.parameters.options import FitOptions
from xspde.priors import Distribution


def store(options: FitOptions | None) -> Stored | None:
    if options is None:
        return None
    stored = {field.name: getattr(options, field.name) for field in fields(options)}
    if not isinstance(options.prior, str):
        stored["prior"] = {name: _store_prior(name, prior) for name, prior in options.prior.items()}
    return stored


def restore(stored: Stored | None) -> FitOptions | None:
    if stored is None:
        return None
    prior = stored["prior"]
    if not isinstance(prior, str):
        prior = {name: _restore_prior(entry) for name, entry in prior.items()}
    return FitOptions(**stored | {"prior": prior})


def _store_prior(name: str, prior: Distribution) -> Stored:
    family = prior.dist.name
    if type(getattr(scipy.stats, str(family), None)) is not type(prior.dist):
        raise SPDEValueError(
            f"The prior of {name} is not one of SciPy's named distributions, and only those can "
            "be stored without pickle.",
            Code("Fit with a named one, or store ds.spde.condition(fit.model, nugget=fit.nugget)."),
            names=[name],
        )
    return {"family": family, "args": prior.args, "kwds": prior.kwds}


def _restore_prior(stored: Stored) -> Distribution:
    family = getattr(scipy.stats, stored["family"], None)
    # A file must not be able to call just any function.
    if not isinstance(family, scipy.stats.rv_continuous):
        raise SPDEValueError(f"SciPy has no distribution {stored['family']!r}")
    return family(*stored["args"], **stored["kwds"])
