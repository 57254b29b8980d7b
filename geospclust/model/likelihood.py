"""The likelihood of a set of rows: the solvers' only way to the response.

Whatever changes how a row counts, such as a new family or a weight, is added here or in
``families``, and every stage of every solver then has it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from geospclust.model.families import Family


@dataclass(frozen=True)
class Likelihood:
    """A family and the responses. The methods are those of ``Family``, for these rows."""

    family: Family
    y: Tensor

    def take(self, rows: Tensor) -> Likelihood:
        return replace(self, y=self.y[rows])

    def single(self) -> Likelihood:
        """The same in single precision."""
        return replace(self, y=self.y.float())

    def intercept(self, offset: Tensor) -> Tensor:
        return self.family.intercept(self.y, offset)

    def slope(self, eta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.family.slope(self.y, eta, noise)

    def log_density(self, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        return self.family.log_density(self.y, eta, eta_var, noise)

    def deviance(self, eta: Tensor) -> Tensor:
        return self.family.deviance(self.y, eta)

    def noise_terms(self, eta: Tensor, eta_var: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.family.noise_terms(self.y, eta, eta_var, noise)

    def robust_weight(self, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        return self.family.robust_weight(self.y, eta, eta_var, noise)

    def tails(self, eta: Tensor, eta_var: Tensor, noise: Tensor) -> tuple[float, float]:
        return self.family.tails(self.y, eta, eta_var, noise)
