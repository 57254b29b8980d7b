"""Which partitions are tried, and in what order."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import ExitStack
from functools import partial

import numpy as np

from geospclust.parallel import ahead, together
from geospclust.solvers.borders import proposals
from geospclust.solvers.borders.chains import CHAIN_REGIONS
from geospclust.solvers.borders.codes import cut_links, piece_cost
from geospclust.solvers.borders.search import HOPELESS, SMOOTH, Candidate, Search
from geospclust.solvers.latent.evidence import Fit, Linearised
from geospclust.spatial.links import shared_pieces

# A field that has absorbed a border hides it, so borders are looked for beside a weaker one. It
# keeps this share of its variance: beside regions that are proposed, beside cells, and beside a
# border that is known.
_BARE, WEAK, HALVED = 0.02, 0.15, 0.5
# Parts in a cell of like level, and a row's own say in it: at first, for a faint border, and in
# turn round a known one. Cells of another size have other edges, and so lead to other borders.
FIRST_CELLS, _FAINT_CELLS, _FURTHER_CELLS = (10, 0.8), (14, 0.3), ((7, 0.5), (14, 1.0), (18, 0.6))
_CHEAPEST = 0.1, 5.0  # what the simplest gate costs: for each link, but no more for each region
_REFINED = 10.0  # what a border may yet gain from being drawn smoothly
_LEFT = 0.05  # a drift's variance, over the regions', that is worth cutting up
_TURNS, _PROGRESS = 12, 3.0  # the most attempts on the best partition, and the gain that counts

_Attempt = Callable[[], Candidate | None]


def _from_regions(
    search: Search, labels: np.ndarray, spread: bool = False, in_level: bool = False
) -> Candidate | None:
    terms = 1 if in_level else search.terms
    bare = search.beside(search.null, _BARE, terms)
    labels = search.spread_out(bare, labels, 3 * spread)
    fit = bare.refitted(bare.with_regions(labels, terms))
    model = Linearised(search.sample, fit)
    found = search.pursued(model, labels, terms, not (spread or in_level))
    if found is None and fit.count > 1 and 2 not in search.allowed:  # more regions are asked for
        return search.pursued(model, proposals.cells_within(search.sample, fit), terms)
    return found


def _from_levels(
    search: Search, fit: Fit, cells: tuple[int, float], smooth: bool = False
) -> Candidate | None:
    model = search.beside(fit, WEAK if fit.count == 1 else HALVED, 1)
    labels = shared_pieces(search.sample.links, fit.labels, proposals.level_cells(model, *cells))
    return search.pursued(model, labels, 1, smooth)


def _from_drift(search: Search) -> Candidate | None:
    """Let each term in turn jump at a border in place of drifting, and pursue the best."""
    sample = search.sample
    null, fits = search.one_region, []
    for term, halves in proposals.drift_halves(null).items():
        model = null.with_jump_in(term, _BARE)
        labels = search.spread_out(model, halves, 2)
        fits.append(model.refitted(model.with_regions(labels, search.terms)))
    best = max(fits, key=lambda fit: fit.evidence - SMOOTH * cut_links(sample, fit.labels))
    return search.pursued(Linearised(sample, best), best.labels, search.terms, smooth=True)


def _with_more(search: Search, fit: Fit) -> Candidate | None:
    model, labels = search.beside(fit, WEAK, search.terms), fit.labels
    if seeds := proposals.misfit_cells(model, fit):
        labels = search.spread_out(model, proposals.split_by(search.sample, labels, seeds), 3)
    return search.pursued(model, labels, search.terms)


def _split_drift(search: Search) -> None:
    """Cut up regions that pay, if a drift is left beside them. It may be further regions."""
    best, sample = search.best, search.sample
    if not best or best.score < 0 or best.fit.drift.var() < _LEFT * best.fit.regional(sample).var():
        return
    for _ in range(_TURNS):
        search.keep(_from_regions(search, proposals.cells_within(sample, best.fit), spread=True))
        before, best = best, search.best or best
        if best.score < before.score + _PROGRESS:
            return


def _try_gate(search: Search, found: Candidate | None) -> None:
    """Let a gate draw the partition, if it could win by that."""
    if found is None or search.best is None or found.fit.count > CHAIN_REGIONS:
        return
    sample, fit = search.sample, found.fit
    sizes = cut_links(sample, fit.labels), fit.count
    cost = np.multiply(_CHEAPEST, sizes).min() + 2 * piece_cost(sample)
    if fit.evidence - search.null.evidence - cost > max(search.best.score, -_REFINED):
        search.keep(search.drawn(search.beside(fit, HALVED, fit.terms)))


def propose(search: Search, allowed: Collection[int], chained: np.ndarray) -> list[Candidate]:
    """Look for regions that differ in their slopes, from the chains' labels, and for steps."""
    search.allowed = allowed
    found = together(
        lambda: _from_regions(search, chained),
        lambda: _from_levels(search, search.null, FIRST_CELLS),
    )
    search.keep(*found)
    return list(filter(None, found))


def resume(search: Search, allowed: Collection[int], labels: np.ndarray) -> None:
    """Start from a rough partition, such as one that was found on other rows."""
    search.allowed = allowed
    found = _from_regions(search, labels, spread=True)
    if found and found.score > 0 and found.fit.count + 1 in allowed:
        # A rough cell may have been too wide for the small region in it.
        found = max(found, _with_more(search, found.fit) or found, key=lambda c: c.score)
    search.keep(found)
    _try_gate(search, found)


def _variations(search: Search, fit: Fit) -> list[_Attempt]:
    """Those that suit the partition. Later draws, made for a close answer, try more."""
    in_level: list[_Attempt] = [partial(_from_levels, search, fit, v) for v in _FURTHER_CELLS]
    fewer, more = partial(search.with_one_fewer, fit), partial(_with_more, search, fit)
    if not search.sample.draw:
        return in_level[:2] if fit.terms == 1 else [fewer, more]
    return [*in_level, fewer] if fit.terms == 1 else [fewer, more, in_level[0]]


def _vary(search: Search, first: Candidate, begun: list[_Attempt]) -> None:
    """Vary the best partition until nothing gains. The variations of ``first`` are ``begun``."""
    best, failed, way = search.best or first, 0, 0
    for turn in range(_TURNS):
        ways = begun if best is first else _variations(search, best.fit)
        if failed >= len(ways) or (turn > 1 and best.score < HOPELESS):
            return
        search.keep(new := ways[way % len(ways)]())
        if new is not None and best.drawn and new.fit.count != best.fit.count:
            _try_gate(search, new)
        before, best = best, search.best or best
        failed = 0 if best.score > before.score + _PROGRESS else failed + 1
        way += failed > 0 or best.fit.terms == 1  # what has paid is tried again


def improve(search: Search, proposed: list[Candidate]) -> None:
    """Look for faint borders if none pays yet. Then let a gate draw the best, and vary it."""
    if search.best is None or search.best.score < 0:
        faint = together(
            lambda: _from_drift(search),
            lambda: _from_levels(search, search.null, _FAINT_CELLS, smooth=True),
        )
        search.keep(*faint)
        proposed = [*proposed, *filter(None, faint)]
    if (first := search.best) is None:
        return
    with ExitStack() as stack:
        # A partition that does not pay is seldom bettered, so its variations need not wait.
        ways = _variations(search, first.fit)
        begun = [stack.enter_context(ahead(way, likely=first.score < 0)) for way in ways]
        for candidate in sorted(proposed, key=lambda c: -c.score):
            if search.best is candidate or (search.best and search.best.score < 0):
                _try_gate(search, candidate)
        _split_drift(search)
        _vary(search, first, begun)


def adopt(search: Search, labels: np.ndarray, in_level: bool) -> None:
    """Start from the best partition of another draw, and vary it."""
    found = _from_regions(search, labels, in_level=in_level)
    search.keep(found)
    _try_gate(search, found)
    if first := search.best:
        _vary(search, first, _variations(search, first.fit))
