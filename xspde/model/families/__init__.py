"""The distribution of a measurement, given the Gaussian η that the model has at its site."""

from xspde.model.families.amounts import Gamma, Tweedie
from xspde.model.families.base import Family, Gaussian
from xspde.model.families.counts import Binomial, NegativeBinomial, Poisson
from xspde.model.families.student import StudentT

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, StudentT, Poisson, NegativeBinomial, Binomial, Gamma, Tweedie)
}
