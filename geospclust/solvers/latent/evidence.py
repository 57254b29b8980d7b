"""The evidence for a partition: the marginal likelihood of the response, given the regions.

The linear predictor is a common function of the covariates, plus a drift in the level and in each
term's coefficient, plus a jump in each of those from region to region, plus a rough field. All the
weights are Gaussian and are integrated out, by Laplace's method. Their variances are fitted anew
for each partition, one region included, so the field is as rough as it can usefully be.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse, special

from geospclust.model.weights import Weights, tuned
from geospclust.runtime import search_rng
from geospclust.solvers.latent.columns import by_region
from geospclust.solvers.latent.innovations import (
    Innovations,
    Roughness,
    first_roughness,
    sparse_product,
)
from geospclust.solvers.latent.observed import Observed

_LEAST_JUMP = 1e-4  # a variance that costs an idle term little, and from which it can recover
_TUNING = 3  # MacKay updates for each pass over the rows
_LEARNING = 8  # the most passes in which the latent response is learned
_STILL = 0.02  # change in the latent response, in its standard deviations, at which it holds
SETTLED = 1.0  # gain in log evidence from a pass
_DENSE = 0.15  # with this share of their entries filled, columns are quicker to multiply in full
_Rows = TypeVar("_Rows", bound=Observed)


@dataclass(frozen=True)
class Fit:
    """A partition of the sample's parts, and the model fitted beside it.

    Attributes
    ----------
    shared, jump : ndarray
        Prior variances: of each group of shared columns, and of each term's regional coefficient.
    noise : float
        The family's own, unless it is Gaussian.
    smooth : ndarray, (n,)
        The common function and the drift, of which ``drift`` is the second.
    effects : ndarray, (K, q)
        Each region's coefficients: on all the terms, or on the level alone.
    rough : ndarray, (n,)
        The rough field's posterior mean.
    """

    labels: np.ndarray
    roughness: Roughness
    shared: np.ndarray
    jump: np.ndarray
    noise: float
    weights: np.ndarray
    smooth: np.ndarray
    drift: np.ndarray
    effects: np.ndarray
    rough: np.ndarray
    evidence: float = -np.inf

    @property
    def count(self) -> int:
        return len(self.effects)

    @property
    def terms(self) -> int:
        return self.effects.shape[1]

    @classmethod
    def initial(cls, sample: Observed) -> Fit:
        """One region, with a rough field that is fitted to the plain expert's residuals."""
        zeros = np.zeros(len(sample.part))
        response, noise = sample.working(sample.pooled, sample.noise)
        variance = 1 / noise.precision(sample.noise).mean()
        if sample.latent.is_tied.any():  # a robust fit may take all but one value for outliers
            variance = max(variance, sample.latent.variance.clip(None, 1).mean())
        roughness = first_roughness(sample.places, response - sample.pooled, noise, variance)
        return cls(
            np.zeros(sample.part.max() + 1, dtype=np.int64),
            roughness.weakened(0.5, slopes=True),
            sample.columns.variances,
            np.full(sample.terms.shape[1], 0.1),
            sample.noise,
            np.zeros(len(sample.columns.group)),
            sample.pooled,
            zeros,
            np.zeros((1, 1)),
            zeros,
        )

    def regional(self, sample: Observed) -> np.ndarray:
        """What each row's region adds to its linear predictor."""
        return np.vecdot(sample.terms[:, : self.terms], self.effects[self.labels[sample.part]])


def regional_weights(gram: np.ndarray, along: np.ndarray, prior: np.ndarray) -> Weights:
    """The posterior of the regions' coefficients, each term of which has one ``prior`` variance."""
    return Weights(gram, along, np.tile(prior, len(along) // len(prior)))


class Residuals(Generic[_Rows]):
    """The working response round a fit, and how its innovations are spread."""

    def __init__(self, sample: _Rows, fit: Fit) -> None:
        self.sample, self.fit = sample, fit
        mean = fit.smooth + fit.regional(sample)
        self.response, noise = sample.working(mean + fit.rough, fit.noise)
        self.innovations = Innovations(sample.places, fit.roughness, noise)
        self.spread = self.innovations.spread
        self.root = np.sqrt(self.spread.precision(self.innovations(self.response - mean)))

    def residual(self, fit: Fit) -> np.ndarray:
        return self.response - fit.smooth - fit.regional(self.sample)

    def from_others(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The rough field at each row as the other places give it, and its variance."""
        return self.innovations.from_others(self.residual(fit))

    def improved(self, fit: Fit, unseen: np.ndarray) -> Fit:
        """The fit with a better rough field and noise. ``unseen`` stands for new rows' residuals.

        The evidence gets the family's likelihood in place of the working response's.
        """
        sample, innovations, residual = self.sample, self.innovations, self.residual(fit)
        roughness = replace(innovations.improved(unseen), sizes=innovations.local_sizes(residual))
        if not sample.known_noise:
            return replace(fit, roughness=roughness)
        values = innovations(residual)
        # By Tweedie's formula, a row's noise is its variance times the slope of the log density.
        slope = innovations.transposed(self.spread.precision(values) * values)
        eta = self.response - slope / innovations.weight
        working = (np.log(innovations.weight) - slope**2 / innovations.weight).sum() / 2
        evidence = fit.evidence + float(sample.log_density(eta, 0 * eta, fit.noise).sum()) - working

        mean, variance = innovations.left_out(unseen)
        noise = sample.refitted_noise(self.response - unseen + mean, variance, fit.noise)
        before, most = self.response - residual + fit.rough, sample.problem.family.max_step
        rough = fit.rough + (eta - before).clip(-most, most)
        return replace(fit, roughness=roughness, evidence=evidence, noise=noise, rough=rough)


class Linearised(Residuals[_Rows]):
    """The model round a fit, as weighted least squares on innovations. It serves any partition."""

    def __init__(self, sample: _Rows, fit: Fit) -> None:
        super().__init__(sample, fit)
        self.gram = self.innovations.gram(sample.columns.values, self.root)
        self.target = self.root * self.innovations(self.response)
        self.along = self._with_shared(self.root * self.target)

    def _with_shared(self, weighted: np.ndarray) -> np.ndarray:
        """The products of weighted innovations with those of the shared columns."""
        by_row, shared = self.innovations.transposed(weighted).T, self.sample.columns.values
        if sparse.issparse(by_row):
            return sparse_product(sparse.csr_array(by_row), shared)
        return by_row @ shared

    def _products(self, columns: sparse.csr_array) -> tuple[np.ndarray, ...]:
        """These columns' products with one another, the shared columns and the response."""
        is_dense = columns.nnz > _DENSE * np.prod(columns.shape)
        root = sparse.diags_array(self.root, format="csr")
        own = root @ self.innovations(columns.toarray() if is_dense else columns)
        gram = own.T @ own if is_dense else (own.T @ own).toarray()
        return gram, self._with_shared(root @ own), own.T @ self.target

    def _regional(self, labels: np.ndarray, terms: int) -> sparse.csr_array:
        return by_region(self.sample.terms[:, :terms], labels[self.sample.part], labels.max() + 1)

    @cached_property
    def shared(self) -> Weights:
        return Weights(self.gram, self.along, self.fit.shared[self.sample.columns.group])

    def with_jump_in(self, term: int, share: float) -> Linearised:
        """The same, but only this term may jump, and its drift keeps this share of its variance."""
        fit, other = self.fit, copy(self)
        shared = np.where(self.sample.columns.term == term, share * fit.shared, fit.shared)
        jump = np.where(np.arange(len(fit.jump)) == term, fit.jump, _LEAST_JUMP)
        other.fit = replace(fit, shared=shared, jump=jump)
        vars(other).pop("shared", None)
        return other

    def reduced(self, labels: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
        """As ``reduced_columns``, for regions that differ in the first so many terms."""
        return self.reduced_columns(self._regional(labels, terms))

    def reduced_columns(self, columns: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """The normal equations of further columns, with the shared weights integrated out."""
        gram, cross, along = self._products(columns)
        half = self.shared.whitened(np.column_stack([cross.T, self.along])).numpy()
        return gram - half[:, :-1].T @ half[:, :-1], along - half[:, -1] @ half[:, :-1]

    def with_regions(self, labels: np.ndarray, terms: int) -> Fit:
        """The fit with these regions, which differ in the first so many terms."""
        effects = regional_weights(*self.reduced(labels, terms), self.fit.jump[:terms]).mean
        return self.with_effects(labels, effects.numpy().reshape(-1, terms))

    def with_effects(self, labels: np.ndarray, effects: np.ndarray) -> Fit:
        """The fit with these regional coefficients, and the shared weights that suit them."""
        sample = self.sample
        fit = replace(self.fit, labels=labels, effects=effects, evidence=-np.inf)
        along = self.along - self._with_shared(
            self.root**2 * self.innovations(fit.regional(sample))
        )
        return self._with_weights(fit, self.shared.solved(along).numpy())

    def _with_weights(self, fit: Fit, weights: np.ndarray) -> Fit:
        common, drift = self.sample.columns.combined(weights)
        before = self.fit.smooth + self.fit.regional(self.sample) + self.fit.rough
        fit = replace(fit, weights=weights, smooth=common + drift, drift=drift)
        # Until the rough field is fitted again, it keeps the whole predictor where it was.
        return replace(fit, rough=before - fit.smooth - fit.regional(self.sample))

    def log_density(self, fit: Fit) -> np.ndarray:
        """Each row's log density in each region, ``(K, n)``, given the other places' rows."""
        mean, variance = self.from_others(fit)
        eta = fit.effects @ self.sample.terms[:, : fit.terms].T + fit.smooth + mean
        noise = fit.noise if self.sample.known_noise else fit.roughness.variances[-1]
        return self.sample.log_density(eta, variance, noise)

    def refitted(self, fit: Fit) -> Fit:
        """One pass: the weights and the evidence, and better variances for the next pass."""
        sample, width = self.sample, len(self.gram)
        count, terms = fit.effects.shape
        gram, along, group = self.gram, self.along, sample.columns.group
        if count > 1:
            own, cross, more = self._products(self._regional(fit.labels, terms))
            gram, along = np.block([[gram, cross.T], [cross, own]]), np.r_[along, more]
            group = np.r_[group, np.tile(len(fit.shared) + np.arange(terms), count)]
        # Each term's jump is a kind of its own, so that one slope can jump while the others do not.
        kind = np.r_[sample.columns.kind, sample.columns.kind.max() + 1 + np.arange(len(fit.jump))]
        variances = np.r_[fit.shared, fit.jump]
        least = np.r_[sample.columns.least, np.full(len(fit.jump), _LEAST_JUMP)]
        posterior, variances = tuned(gram, along, variances, group, kind, _TUNING, least)
        weights = posterior.mean.numpy()
        occam = float(posterior.occam)
        if count > 1:  # saying which of the terms jump has its cost too
            measured = posterior.measured.numpy()[width:].reshape(count, terms)
            jumping = measured.sum(axis=0).clip(0, 1).sum()
            occam += np.log(special.binom(terms, jumping))

        def with_weights(weights: np.ndarray) -> Fit:
            effects = weights[width:].reshape(count, terms) if count > 1 else 0 * fit.effects
            return self._with_weights(replace(fit, effects=effects), weights[:width])

        found = with_weights(weights)
        residual = self.residual(found)
        evidence = self.innovations.log_density(residual) - occam
        # A draw from the posterior has residuals as large as new rows' would be, so variances
        # fitted to it are not shrunk by the weights' having been fitted too.
        # It follows each column's sign, which for an eigenvector is a matter of rounding.
        normal = search_rng("posterior", sample.draw).standard_normal(len(weights))
        draw = posterior.coloured(normal * np.sign(along)).numpy()
        unseen = self.residual(with_weights(weights + draw))
        shared, jump = np.split(variances, [len(fit.shared)])
        return self.improved(replace(found, shared=shared, jump=jump, evidence=evidence), unseen)


def settled(sample: Observed, start: Fit, passes: int, wanted: float = -np.inf) -> Fit:
    """Refit a partition's model until its evidence holds, or plainly falls short of ``wanted``."""
    best = fit = start
    for _ in range(passes):
        before, fit = fit, Linearised(sample, fit).refitted(fit)
        best = fit if sample.known_noise or fit.evidence > best.evidence else best
        gain = abs(fit.evidence - before.evidence)
        if gain < SETTLED or fit.evidence + gain < wanted:
            break
    return best


def with_latent_response(sample: _Rows) -> tuple[_Rows, Fit]:
    """The sample once any ties' latent response is learned, and a first fit of one region.

    Every partition is then scored on that same response, so none gains by the ties themselves.
    """
    fit = Fit.initial(sample)
    for _ in range(_LEARNING if sample.latent.is_tied.any() else 0):
        fit = replace(Linearised(sample, fit).refitted(fit), evidence=-np.inf)
        model = Residuals(sample, fit)
        residual = model.residual(fit)
        mean, variance = model.innovations.left_out(residual)
        before = sample.latent
        variance += 1 / model.innovations.weight - before.variance
        sample = sample.with_latent(model.response - residual + mean, variance)
        change = (sample.latent.value - before.value) ** 2 / (variance + before.variance)
        if change.mean() < _STILL**2:
            break
    return sample, fit
