"""The rough part of the map, as a nearest-neighbour (Vecchia) process.

The places stand in a random order, and each one's mean residual is kriged from the nearest places
before it. What is left, its *innovation*, is independent of the others, so the likelihood is a
plain sum. Rows that share a place add their departures from its own level and slopes, as further
innovations.

Innovations are Student t, on a scale that follows the size of the residuals nearby. So a noisy
district, a rugged one or an odd row is no evidence of a border.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import torch
from scipy import optimize, sparse, special

from geospclust.model.kriging import krige
from geospclust.model.penalties import sparse_tensor
from geospclust.model.small_systems import backward, forward
from geospclust.parallel import in_parallel, pieces
from geospclust.solvers.latent.columns import by_region
from geospclust.solvers.latent.own_slopes import OwnSlopes
from geospclust.solvers.latent.places import RANGES, Places

TAILS = 6.0  # degrees of freedom; fewer forgive more outliers, and see less in a large step
_MOST_LOCAL = 0.45  # the weight of each local scale; the rest is the whole map's
_LEAST_VARIANCE = 1e-5  # of a standardised response, so that exact data has a finite score
_LARGEST_FACTOR = 10.0  # by which one step may change the innovations' variance
_FIRST_STEPS = 3
_MEDIAN_SIZE = 0.6745  # of a standard normal
_CHUNK = 2000  # rows multiplied at once


def sparse_product(matrix: sparse.csr_array, dense: np.ndarray) -> np.ndarray:
    """``matrix @ dense``. Given room for the result, torch takes half of scipy's time."""
    out = torch.from_numpy(np.empty((matrix.shape[0], dense.shape[1])))
    torch.addmm(out, sparse_tensor(matrix, out), torch.from_numpy(dense), beta=0, out=out)
    return out.numpy()


def _quadratic_form(symmetric: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    """``columns.T @ symmetric @ columns``, from one triangle."""
    upper = sparse.triu(symmetric, format="csr")
    upper.setdiag(upper.diagonal() / 2)

    def of_rows(some: slice) -> np.ndarray:
        return columns[some].T @ sparse_product(upper[some], columns)

    half = reduce(np.add, in_parallel(of_rows, pieces(len(columns), _CHUNK)))
    return half + half.T


@dataclass(frozen=True)
class Noise:
    """Each row's noise has a variance of ``known``, plus ``unknown`` times a fitted one.

    A family other than the Gaussian knows it all, and a tied response knows a part. What is not
    known of an innovation is Student t, with ``tails`` degrees of freedom.
    """

    known: np.ndarray
    unknown: np.ndarray
    tails: float = TAILS

    def precision(self, fitted: float) -> np.ndarray:
        return 1 / (self.known + (fitted + _LEAST_VARIANCE) * self.unknown)


@dataclass(frozen=True)
class Roughness:
    """The process's parameters.

    Attributes
    ----------
    variances : ndarray
        Of the level at each range, of the slopes, of any clusters' two parts, of a place's own
        level, and of the rows' unknown noise.
    own_slopes : ndarray, (q,)
        The variance of a place's own coefficient on each term.
    carried : float
        The share of what those coefficients add to a place's mean that shows in it. It is 1 if they
        pivot on the map's mean covariates, and 0 if on the place's own.
    sizes, local : ndarray, (2, places) and (2,)
        The local scales, and the weight of each.
    """

    variances: np.ndarray
    own_slopes: np.ndarray
    carried: float
    sizes: np.ndarray
    local: np.ndarray

    def without_field(self) -> Roughness:
        """The same with the level's and the slopes' fields gone. The short one becomes noise."""
        variances = self.weakened(0, slopes=True).variances
        variances[-1] += self.variances[0] / 2
        return replace(self, variances=variances)

    def weakened(self, share: float, slopes: bool) -> Roughness:
        """The same with only this share of the level's field, and perhaps of the slopes'."""
        fields = np.arange(len(self.variances)) < len(RANGES) + slopes
        return replace(self, variances=np.where(fields, share, 1) * self.variances)


@dataclass(frozen=True)
class Spread:
    """The distribution of each innovation: its squared scale, its tails, and what it counts for."""

    variance: np.ndarray
    tails: np.ndarray
    count: np.ndarray

    def misfit(self, values: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Minus the log density of these innovations, less that of zeros."""
        tails = self.tails[which]
        return (
            self.count[which] * (tails + 1) / 2 * np.log1p(values**2 / self.variance[which] / tails)
        )

    def log_density(self, values: np.ndarray) -> float:
        peak = -special.betaln(self.tails / 2, 0.5) - np.log(self.tails * self.variance) / 2
        return float(self.count @ peak - self.misfit(values).sum())

    @property
    def efficiency(self) -> float:
        """Fisher's information, as a share of what the t's least squares claim."""
        return float(np.mean((self.tails + 1) / (self.tails + 3)))

    def precision(self, values: np.ndarray) -> np.ndarray:
        """The weights of the least squares whose solution is the t's."""
        return self.count * (self.tails + 1) / (self.tails * self.variance + values**2)


class Innovations:
    """The linear map from the rows' residuals to innovations: the visits', then any repeats'.

    Attributes
    ----------
    weight, total : ndarray, (n,) and (places,)
        The precision of each row's noise, and of each place's mean.
    """

    def __init__(self, places: Places, roughness: Roughness, noise: Noise) -> None:
        self.places = places
        self.roughness = roughness
        self.noise = noise
        self.weight = noise.precision(roughness.variances[-1])
        self.total = np.bincount(places.site, self.weight)
        self._share = self.weight / self.total[places.site]
        self._among, self._filters, left = zip(
            *in_parallel(self._krige, range(len(places.chunks))), strict=True
        )
        self._variance = np.concatenate(left)
        values = np.where(places.near < 0, 0, np.hstack(self._filters).T)
        starts = np.arange(0, values.size + 1, values.shape[1])
        entries = values.ravel(), places.near.clip(0).ravel(), starts
        self._among_places = sparse.csr_array(entries, (len(values), len(places)))
        self._site = np.r_[places.near[:, -1], places.site[places.repeated]]
        # A place's repeats have one degree of freedom fewer than their number.
        self._freedom = (1 - self._share[places.repeated]).clip(1e-9)
        self._slopes = OwnSlopes(places, self.weight, roughness.own_slopes)
        self._in_mean = self._share - roughness.carried * self._slopes.lever

    def _krige(self, chunk: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factor of the predecessors' covariance, the weights, and the variance left."""
        *fields, own, _ = self.roughness.variances
        near = self.places.near[self.places.chunks[chunk]].T
        covariance = np.tensordot(fields, self.places.kernels[chunk], 1)
        nugget = np.where(near < 0, 1e12, (own + 1 / self.total[near]).clip(_LEAST_VARIANCE))
        weights, variance, among = krige(covariance, nugget)
        return among, np.vstack([-weights, np.ones(near.shape[1])]), variance

    @cached_property
    def _factors(self) -> list[sparse.csr_array]:
        """The map as a product of sparse matrices, the first to apply first."""
        site, rows = self.places.site, self.places.repeated
        if not len(rows):
            return [self._among_places]
        means, levels = (
            by_region(v[:, None], site, len(self.places)).T for v in (self._share, self._in_mean)
        )
        root = np.sqrt(self.weight[rows, None])
        standardised = by_region(root, rows, len(site))
        scores = self._slopes.columns.T @ standardised
        first = sparse.vstack([levels, means, standardised, scores], "csr")
        from_mean = by_region(-root, len(self.places) + site[rows], 2 * len(self.places))
        departures = sparse.hstack([from_mean, sparse.eye_array(len(rows)), -self._slopes.removed])
        visits = self._among_places.copy()
        visits.resize(len(self._variance), first.shape[0])
        scale = sparse.diags_array(self._freedom**-0.5)
        second = sparse.vstack([visits, scale @ departures], "csr")
        # Multiplied out, a place's rows cost the square of their number.
        is_sparse = self.places.size @ self.places.size < 2 * len(site)
        return [second @ first] if is_sparse else [first, second]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The innovations of rows' values, dense or sparse."""
        for factor in self._factors:
            values = factor @ values
        return values

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The transposed map: a product with innovations, as one with the rows' own values."""
        for factor in reversed(self._factors):
            values = factor.T.tocsr() @ values if sparse.issparse(values) else factor.T @ values
        return values

    def gram(self, columns: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The Gram matrix of many columns' innovations, each times its ``scale``.

        The innovations are not kept, since fresh memory for them costs a third as much again.
        """
        *first, last = self._factors
        columns = sparse_product(first[0], columns) if first else columns
        last = sparse.csr_array(sparse.diags_array(scale) @ last)
        if len(scale) > 2 * len(columns):  # with several orders, this has the fewer rows
            return _quadratic_form(sparse.csr_array(last.T @ last), columns)

        def gram(some: slice) -> np.ndarray:
            part = sparse_product(last[some], columns)
            return part.T @ part

        return reduce(np.add, in_parallel(gram, pieces(len(scale), _CHUNK)))

    def _from_noise(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What this variance in the rows' noise gives each place's mean, and each departure."""
        of_means = np.bincount(self.places.site, self._share**2 * variance)
        return of_means, (self.weight * variance)[self.places.repeated]

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each innovation's variance: the part that is known, and the rest."""
        of_means, of_departures = self._from_noise(self.noise.known)
        known = np.r_[np.tile(of_means, self.places.orders), of_departures]
        return known, (np.r_[self._variance, np.ones(len(of_departures))] - known).clip(0)

    @cached_property
    def spread(self) -> Spread:
        """Only what is not known of an innovation has a local scale and heavy tails."""
        known, rest = self._parts
        rest = rest * (1 + self.roughness.local @ self.roughness.sizes)[self._site] ** 2
        # Without a floor, exact data would gain by how its rounding fell.
        unit = np.r_[np.ones(len(self._variance)), self.weight[self.places.repeated]]
        rest = rest.clip(_LEAST_VARIANCE * unit)
        # The t's excess kurtosis is that of the rest alone, diluted by the known noise.
        share = (rest / (known + rest)).clip(0.01)
        count = np.r_[np.full(len(self._variance), 1 / self.places.orders), self._freedom]
        return Spread(known + rest, self.noise.tails / share**2, count)

    def log_density(self, residual: np.ndarray) -> float:
        """The log density of the rows' residuals ``(n,)``."""
        volume = np.log(self.weight).sum() - np.log(self.total).sum() - self._slopes.log_determinant
        return self.spread.log_density(self(residual)) + float(volume) / 2

    def from_others(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the rough field at each row, given the other places."""
        site = self.places.site
        means = np.bincount(site, self._in_mean * residual)
        weight = 1 / self._variance / self.places.orders
        gradient = self._among_places.T @ (weight * (self._among_places @ means))
        precision = self._among_places.power(2).T @ weight
        variance = (1 / precision - 1 / self.total).clip(_LEAST_VARIANCE)
        return (means - gradient / precision)[site], variance[site]

    def left_out(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same given all the other rows, those at the row's own place included."""
        site = self.places.site
        mean, variance = self.from_others(residual)
        others = np.bincount(site, self.weight * residual)[site] - self.weight * residual
        shrinkage = 1 + variance * (self.total[site] - self.weight)
        return (mean + variance * others) / shrinkage, variance / shrinkage

    def local_sizes(self, residual: np.ndarray) -> np.ndarray:
        """The local scales ``(2, places)``, from leave-one-out errors, which have no order.

        As far as a row's noise is known, its error says nothing of the scale.
        """
        mean, variance = self.left_out(residual)
        variance = variance + 1 / self.weight
        known = self.noise.known / variance
        size = np.abs(residual - mean) / np.sqrt(variance)
        return self.places.local_sizes((1 - known) * size + known * _MEDIAN_SIZE)

    def _derivatives(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each innovation's mean and variance, ``(variances, innovations)`` each."""
        places = self.places
        means = np.bincount(places.site, self._in_mean * residual)
        of_means, of_departures = self._from_noise(self.noise.unknown)

        def of_chunk(chunk: int) -> np.ndarray:
            near, filters = places.near[places.chunks[chunk]].T, self._filters[chunk]
            solved = backward(self._among[chunk], forward(self._among[chunk], means[near[:-1]]))
            moved = np.einsum("fijn,jn->fin", places.kernels[chunk], filters)
            moved = np.concatenate([moved, [filters, filters * of_means[near]]])
            pairs = (moved[:, :-1], solved), (moved, filters)
            return np.stack([np.einsum("fin,in->fn", *pair) for pair in pairs])

        found = np.concatenate(in_parallel(of_chunk, range(len(places.chunks))), axis=2)
        by_mean, by_variance = np.pad(found, [(0, 0), (0, 0), (0, len(places.repeated))])
        by_variance[-1, len(self._variance) :] = of_departures
        return by_mean, by_variance

    def improved(self, residual: np.ndarray) -> Roughness:
        """The parameters after one step of Fisher scoring on these residuals."""
        old, spread, values = self.roughness, self.spread, self(residual)
        by_mean, by_variance = self._derivatives(residual)
        sizes = old.sizes[:, self._site]
        scale = 1 + old.local @ sizes
        by_log = np.vstack([by_variance * scale**2, 2 * self._parts[1] * scale * sizes])
        by_log /= spread.variance
        by_mean = np.vstack([by_mean, 0 * sizes])
        precision, tails, count = spread.precision(values), spread.tails, spread.count
        gradient = by_mean @ (precision * values) + by_log @ (precision * values**2 - count) / 2
        information = (by_mean * count * (tails + 1) / (tails + 3) / spread.variance) @ by_mean.T
        information += (by_log * count * tails / (2 * tails + 6)) @ by_log.T
        # A ridge keeps apart what the data cannot, such as a lone row's noise and its place's own.
        information += np.diag(1e-3 * information.diagonal() + 1e-9)

        rows, width = self.places.repeated, len(old.variances)
        now = np.r_[old.variances, old.local]
        most = np.r_[np.full(width, np.inf), np.full(len(old.local), _MOST_LOCAL)]
        free = np.ones(len(now), dtype=bool)
        free[width - 1] = self.noise.unknown.any()
        free[width - 2] = len(rows) > 0 or np.ptp(self.noise.unknown) > 0
        root = np.linalg.cholesky(information[np.ix_(free, free)])
        step, target = np.zeros(len(now)), np.linalg.solve(root, gradient[free])
        limits = -now[free], (most - now)[free]
        step[free] = optimize.lsq_linear(root.T, target, limits, method="bvls").x
        change = np.quantile(1 + step[:width] @ by_log[:width], 0.02)
        step *= min(1, (1 - 1 / _LARGEST_FACTOR) / max(1 - change, 1e-9))
        new = (now + step).clip(0)
        own_slopes = self._slopes.improved(residual[rows] * np.sqrt(self.weight[rows]))
        carried = self._improved_carried(residual, precision, values)
        return Roughness(new[:width], own_slopes, carried, old.sizes, new[width:])

    def _improved_carried(
        self, residual: np.ndarray, precision: np.ndarray, values: np.ndarray
    ) -> float:
        """By regressing the visits' innovations on what the places' own slopes add to them."""
        added = self._among_places @ np.bincount(self.places.site, self._slopes.lever * residual)
        weighted = precision[: len(added)] * added
        step = weighted @ values[: len(added)] / (weighted @ added + 1)
        return float(np.clip(self.roughness.carried + step, 0, 1))


def first_roughness(
    places: Places, residual: np.ndarray, noise: Noise, variance: float
) -> Roughness:
    """The process's parameters after a few steps, from residuals of about this ``variance``."""
    variances = np.zeros(len(places.kernels[0]) + 2)
    variances[: len(RANGES)] = min(variance / 10, 0.05)
    variances[-1] = variance / 2
    own_slopes = np.full(places.terms.shape[1], variances[0] / 10)
    roughness = Roughness(variances, own_slopes, 0.0, np.zeros((2, len(places))), np.zeros(2))
    for _ in range(_FIRST_STEPS):
        innovations = Innovations(places, roughness, noise)
        roughness = replace(innovations.improved(residual), sizes=innovations.local_sizes(residual))
    return roughness
