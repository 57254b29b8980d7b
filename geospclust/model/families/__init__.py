"""Response distributions, one to a file."""

from geospclust.model.families.base import Family, Weight
from geospclust.model.families.binomial import Binomial
from geospclust.model.families.gaussian import Gaussian
from geospclust.model.families.poisson import Poisson
from geospclust.model.families.tweedie import Gamma, Tweedie

__all__ = ["FAMILIES", "Family", "Tweedie", "Weight"]

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Binomial(), Poisson(), Gamma(), Tweedie())
}
