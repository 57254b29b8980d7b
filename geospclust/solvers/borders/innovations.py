"""The rough part of the map, as a nearest-neighbour (Vecchia) process.

The places stand in a random order, and each one's mean residual is kriged from the nearest places
before it. What is left, its *innovation*, is independent of the others, so the likelihood is a
plain sum. Rows that share a place add their departures from its mean, as further innovations.

Innovations are Student t, on a scale that follows the size of the earlier ones nearby. So a noisy
district, a rugged one or an odd row is no evidence of a border.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import torch
from scipy import optimize, sparse, special
from scipy.spatial import KDTree

from geospclust.model.penalties import sparse_tensor
from geospclust.parallel import cores, in_parallel, pieces
from geospclust.solvers.borders.small_systems import backward, factorise, forward

_KRIGED_FROM = 12  # earlier places; the cost grows with the cube
_SCALE_FROM = (12, 48)  # earlier places whose innovations set the local scale
_RANGES = (3.0, 20.0)  # of the exponential parts, in typical distances between neighbours
_TAILS = 6.0  # degrees of freedom; fewer forgive more outliers, and see less in a large step
_MOST_LOCAL = 0.45  # the weight of each local scale; the rest is the whole map's
_LEAST_VARIANCE = 1e-5  # of a standardised response, so that exact data has a finite score
_LARGEST_FACTOR = 10.0  # by which one step may change the innovations' variance
_FIRST_STEPS = 3
_CHUNK, _SYSTEMS = 2000, 5000  # rows multiplied at once, and places kriged at once


def _earlier_neighbours(places: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each place's nearest predecessors in a random order, nearest first; -1 where they run out."""
    order, start = rng.permutation(len(places)), 1
    found = np.full((len(places), count), -1)
    while start < len(places):
        stop = min(start + start // 5 + count, len(places))
        ranks = list(range(1, min(count * 3 // 2 if start > 5 * count else stop, stop) + 1))
        tree = KDTree(places[order[:stop]])
        near = tree.query(places[order[start:stop]], ranks, workers=cores())[1]
        later = near >= np.arange(start, stop)[:, None]
        first = np.argsort(later, axis=1, kind="stable")[:, :count]
        near = np.take_along_axis(np.where(later, -1, order[near]), first, axis=1)
        found[order[start:stop], : near.shape[1]] = near
        start = stop
    return found


def _by_row(values: np.ndarray, index: np.ndarray) -> sparse.csr_array:
    """The square matrix with these values in these columns of each row. Index -1 has none."""
    starts = np.arange(0, index.size + 1, index.shape[1])
    entries = np.where(index < 0, 0, values).ravel(), index.clip(0).ravel(), starts
    return sparse.csr_array(entries, (len(index),) * 2)


def _product(matrix: sparse.csr_array, dense: np.ndarray) -> np.ndarray:
    """``matrix @ dense``. Given room for the result, torch takes half of scipy's time."""
    out = torch.from_numpy(np.empty((matrix.shape[0], dense.shape[1])))
    torch.addmm(out, sparse_tensor(matrix, out), torch.from_numpy(dense), beta=0, out=out)
    return out.numpy()


class Places:
    """What does not change during a search: each place's predecessors, and their correlations.

    Parameters
    ----------
    site : ndarray, (n,)
        Each row's position among the distinct ``places``.
    slopes : ndarray, (n, q)
        The terms whose coefficients may be rough as well as the level.
    cluster : ndarray, (n,), optional
        Rows with one value share noise: a level, and one that wanders, as it does along a strip.
    """

    def __init__(
        self,
        places: np.ndarray,
        site: np.ndarray,
        slopes: np.ndarray,
        rng: np.random.Generator,
        cluster: np.ndarray | None = None,
    ) -> None:
        self.site, self.size = site, np.bincount(site)
        self.repeated = np.flatnonzero(self.size[site] > 1)
        earlier = _earlier_neighbours(places, max(_SCALE_FROM), rng)
        self.averages = [
            _by_row(1 / (near >= 0).sum(axis=1, keepdims=True).clip(1), near)
            for near in (earlier[:, :count] for count in _SCALE_FROM)
        ]
        self.near = np.column_stack([earlier[:, :_KRIGED_FROM], np.arange(len(places))])
        spacing = np.median(KDTree(places).query(places, [min(2, len(places))])[0]) or 1.0
        means = sparse.csr_array((1 / self.size[site], (site, np.arange(len(site))))) @ slopes
        self.chunks, first = pieces(len(places), _SYSTEMS), np.unique(site, return_index=True)[1]

        def kernels(some: slice) -> np.ndarray:
            """``(fields, k, k, places)``."""
            near = np.ascontiguousarray(self.near[some].T)
            terms = means.T.take(near, axis=1)
            apart = np.sqrt(sum((v[:, None] - v) ** 2 for v in places.T.take(near, axis=1)))
            level = [np.exp(apart / (-spacing * reach)) for reach in _RANGES]
            alike = np.einsum("qin,qjn->ijn", terms, terms) / max(len(terms), 1)
            found = [*level, level[-1] * alike]
            if cluster is not None:
                own = cluster[first[near]]
                found += [same := own[:, None] == own, same * level[-1]]
            return np.stack(found)

        self.kernels = in_parallel(kernels, self.chunks)


@dataclass(frozen=True)
class Roughness:
    """The process's parameters.

    Attributes
    ----------
    variances : ndarray
        Of the level at each range, of the slopes, of any clusters' two parts, of a place's own
        level, and of the rows' noise as a factor on what their weights say.
    local : ndarray
        The weight of each local scale.
    """

    variances: np.ndarray
    local: np.ndarray

    def without_field(self, known_noise: bool) -> Roughness:
        """The same with the level's and the slopes' fields gone. The short one becomes noise."""
        variances = self.weakened(0, slopes=True).variances
        variances[-1] += self.variances[0] / 2 * (not known_noise)
        return replace(self, variances=variances)

    def weakened(self, share: float, slopes: bool) -> Roughness:
        """The same with only this share of the level's field, and perhaps of the slopes'."""
        fields = np.arange(len(self.variances)) < len(_RANGES) + slopes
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

    def precision(self, values: np.ndarray) -> np.ndarray:
        """The weights of the least squares whose solution is the t's."""
        return self.count * (self.tails + 1) / (self.tails * self.variance + values**2)


class Innovations:
    """The linear map from the rows' residuals to innovations: the places', then any repeats'.

    Parameters
    ----------
    weight : ndarray, (n,)
        The rows' precisions.
    known_noise : bool
        Whether the precisions are absolute. The family then has that noise in hand, and only the
        rest of an innovation has a local scale and heavy tails.
    """

    def __init__(
        self, places: Places, roughness: Roughness, weight: np.ndarray, known_noise: bool
    ) -> None:
        self.places, self.roughness, self.known_noise = places, roughness, known_noise
        self.weight, self.total = weight, np.bincount(places.site, weight)
        self._share = weight / self.total[places.site]
        solved = in_parallel(self._krige, range(len(places.chunks)))
        self._among, self._filters = [v[0] for v in solved], [v[1] for v in solved]
        self._variance = np.concatenate([v[2] for v in solved])
        self.among_places = _by_row(np.hstack(self._filters).T, places.near)

    def _krige(self, chunk: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factor of the predecessors' covariance, the weights, and the variance left."""
        *fields, own, noise = self.roughness.variances
        near = self.places.near[self.places.chunks[chunk]].T
        covariance = np.tensordot(fields, self.places.kernels[chunk], 1)
        nugget = np.where(near < 0, 1e12, own + noise / self.total[near] + _LEAST_VARIANCE)
        np.einsum("iin->in", covariance)[:] += nugget
        factor = factorise(covariance)
        among = factor[:-1, :-1]
        weights = np.vstack([-backward(among, factor[-1, :-1]), np.ones(near.shape[1])])
        return among, weights, factor[-1, -1] ** 2

    @cached_property
    def _factors(self) -> list[sparse.csr_array]:
        """The map as a product of sparse matrices, the first to apply first."""
        site, rows = self.places.site, self.places.repeated
        if not len(rows):
            return [self.among_places]
        each = sparse.eye_array(len(site), format="csr")
        means = sparse.csr_array((self._share, (site, np.arange(len(site)))))
        root = np.sqrt(self.weight[rows] / self._count[len(self.total) :])
        scale = sparse.diags_array(root, format="csr")
        from_mean = -scale @ sparse.eye_array(len(self.total), format="csr")[site[rows]]
        none = sparse.csr_array((len(self.total), len(rows)))
        second = sparse.block_array([[self.among_places, none], [from_mean, scale]], format="csr")
        first = sparse.vstack([means, each[rows]], format="csr")
        # Multiplied out, a place's rows cost the square of their number.
        is_sparse = self.places.size @ self.places.size < 2 * len(site)
        return [second @ first] if is_sparse else [first, second]

    @cached_property
    def _count(self) -> np.ndarray:
        """A place's repeats have one degree of freedom fewer than their number."""
        return np.r_[np.ones(len(self.total)), (1 - self._share[self.places.repeated]).clip(1e-9)]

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
        columns = _product(first[0], columns) if first else columns
        last = sparse.csr_array(sparse.diags_array(scale) @ last)

        def gram(some: slice) -> np.ndarray:
            part = _product(last[some], columns)
            return part.T @ part

        return reduce(np.add, in_parallel(gram, pieces(len(scale), _CHUNK)))

    def _local_sizes(self, values: np.ndarray) -> np.ndarray:
        """How far the earlier innovations nearby are above the usual size, for each innovation."""
        size = np.abs(values[: len(self.total)]) / np.sqrt(self._variance)
        size = size / (size.mean() + 1e-300) - 1
        return np.stack([average @ size for average in self.places.averages])[:, self._site]

    @cached_property
    def _site(self) -> np.ndarray:
        return np.r_[np.arange(len(self.total)), self.places.site[self.places.repeated]]

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each innovation's variance: the part that the family knows, and the rest."""
        repeats, noise = np.ones(len(self.places.repeated)), self.roughness.variances[-1]
        known = np.r_[1 / self.total, repeats] * self.known_noise
        return known, (np.r_[self._variance, noise * repeats + _LEAST_VARIANCE] - known).clip(0)

    def spread(self, values: np.ndarray) -> Spread:
        known, rest = self._parts
        rest = rest * (1 + self.roughness.local @ self._local_sizes(values)) ** 2
        rest = rest.clip(_LEAST_VARIANCE)  # or exact data would gain by how its rounding fell
        # The t's excess kurtosis is that of the rest alone, diluted by the known noise.
        share = (rest / (known + rest)).clip(0.01)
        return Spread(known + rest, _TAILS / share**2, self._count)

    def from_others(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the rough field at each place, given the other places."""
        means = np.bincount(self.places.site, self._share * residual)
        pull = self.among_places.T @ (self.among_places @ means / self._variance)
        precision = self.among_places.power(2).T @ (1 / self._variance)
        variance = 1 / precision - self.roughness.variances[-1] / self.total
        return means - pull / precision, variance.clip(_LEAST_VARIANCE)

    def improved(self, residual: np.ndarray) -> Roughness:
        """The parameters after one step of Fisher scoring on these residuals."""
        places, old = self.places, self.roughness
        means, values = np.bincount(places.site, self._share * residual), self(residual)

        def derivatives(chunk: int) -> np.ndarray:
            near, filters = places.near[places.chunks[chunk]].T, self._filters[chunk]
            solved = backward(self._among[chunk], forward(self._among[chunk], means[near[:-1]]))
            moved = np.einsum("fijn,jn->fin", places.kernels[chunk], filters)
            moved = np.concatenate([moved, [filters, filters / self.total[near]]])
            pairs = (moved[:, :-1], solved), (moved, filters)
            return np.stack([np.einsum("fin,in->fn", *pair) for pair in pairs])

        found = np.concatenate(in_parallel(derivatives, range(len(places.chunks))), axis=2)
        by_mean, by_variance = np.pad(found, [(0, 0), (0, 0), (0, len(places.repeated))])
        by_variance[-1, len(self.total) :] = 1
        spread, sizes = self.spread(values), self._local_sizes(values)
        scale = 1 + old.local @ sizes
        by_log = np.vstack([by_variance * scale**2, 2 * self._parts[1] * scale * sizes])
        by_log /= spread.variance
        by_mean = np.vstack([by_mean, 0 * sizes])
        precision, tails, count = spread.precision(values), spread.tails, spread.count
        gradient = by_mean @ (precision * values) + by_log @ (precision * values**2 - count) / 2
        information = (by_mean * (tails + 1) / (tails + 3) / spread.variance) @ by_mean.T
        information += (by_log * count * tails / (2 * tails + 6)) @ by_log.T
        # A ridge keeps apart what the data cannot, such as a lone row's noise and its place's own.
        information += np.diag(1e-3 * information.diagonal() + 1e-9)

        now = np.r_[old.variances, old.local]
        most = np.r_[np.full(len(old.variances), np.inf), np.full(len(old.local), _MOST_LOCAL)]
        free = np.ones(len(now), dtype=bool)
        free[len(old.variances) - 1] = not self.known_noise
        free[len(old.variances) - 2] = len(places.repeated) > 0 or (
            not self.known_noise and np.ptp(self.weight) > 0
        )
        root = np.linalg.cholesky(information[np.ix_(free, free)])
        step, target = np.zeros(len(now)), np.linalg.solve(root, gradient[free])
        limits = -now[free], (most - now)[free]
        step[free] = optimize.lsq_linear(root.T, target, limits, method="bvls").x
        change = np.quantile(1 + step[: len(old.variances)] @ by_log[: len(old.variances)], 0.02)
        step *= min(1, (1 - 1 / _LARGEST_FACTOR) / max(1 - change, 1e-9))
        new = (now + step).clip(0)
        return Roughness(new[: len(old.variances)], new[len(old.variances) :])


def first_roughness(
    places: Places, residual: np.ndarray, weight: np.ndarray, noise: float, known_noise: bool
) -> Roughness:
    """The process's parameters after a few steps of Fisher scoring."""
    variances = np.zeros(len(places.kernels[0]) + 2)
    variances[: len(_RANGES)] = min((1 / np.mean(weight) if known_noise else noise) / 10, 0.05)
    variances[-1] = 1.0 if known_noise else noise / 2
    roughness = Roughness(variances, np.zeros(len(_SCALE_FROM)))
    for _ in range(_FIRST_STEPS):
        roughness = Innovations(places, roughness, weight, known_noise).improved(residual)
    return roughness
