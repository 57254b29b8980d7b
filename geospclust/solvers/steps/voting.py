"""Fitting the gate's votes, where rows left out say that its networks miss the border.

Each place has a belief about its region, from its own rows, its neighbours' beliefs and the
networks. That is a mean-field fit of a Potts model, with the networks as its external field.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.gate import Gate
from geospclust.model.penalties import sparse_tensor
from geospclust.model.problem import Problem, Sites, one_hot
from geospclust.model.votes import VOTERS, Votes, floored, vote_weights
from geospclust.spatial.nearest import nearest_others

TRACED = 0.47  # about what it costs, in log units, to describe one link of a real border
VOTE_LOG_ODDS = 6.0  # that a unanimous vote lends a region, until the data says otherwise
_SOFTNESS = 0.2  # a place then has over half of the say in its own region
# Enough to smooth a border, too little to hold a wrong one. It is not chosen from the data, since
# the networks have seen the rows that would judge it.
_NETWORK_WEIGHT = 0.4
_SWEEPS = (3.0, 4.0, 5.0, 6.0, 7.0, 7.0, 7.0)  # the log-odds of a unanimous vote in each
_FOLDS = 6
_SHARPNESS = (0.4, 0.55, 0.7, 0.85, 1.0, 1.25, 1.5)  # factors tried on all the log-odds
_LIGHT_VOTE = 2.0  # votes are also kept if this much of them improves on the networks
_STRONGEST = 7.0  # log-odds that one row can lend a region, so that an outlier makes no speck
_LINKS_PER_PLACE = 3  # in a triangulation
_CLEAR_GAIN = 10.0  # held-out log-likelihood that the votes must add


def bounded(log_density: Tensor, strongest: float = _STRONGEST) -> Tensor:
    """Each row's evidence on its region."""
    return (log_density - log_density.amax(-2, keepdim=True)).clamp_min(-strongest)


def unit_log_prob(units: Sites, prior: Tensor, log_density: Tensor) -> Tensor:
    """Each row's log probabilities, from its unit's ``prior`` and its unit's other rows."""
    evidence = bounded(log_density)
    return ((prior + units.total(evidence))[..., units.index] - evidence).log_softmax(-2)


class Ballot:
    """The weighted vote of each place's nearest other places."""

    def __init__(self, sites: Sites) -> None:
        places = sites.places.cpu().numpy()
        found = nearest_others(places, min(VOTERS + 1, len(places) - 1))
        weights = vote_weights(*found, len(places), _SOFTNESS)
        self._matrix = sparse_tensor(weights, sites.places[:1].float())

    def __call__(self, belief: Tensor) -> Tensor:
        """``(places, ...)``, in single precision."""
        return (self._matrix @ belief.flatten(1)).view_as(belief)

    def relax(self, evidence: Tensor) -> Tensor:
        """Beliefs, ``(places, K, ...)``, from the log-odds that each place has on its own."""
        belief = evidence.softmax(1)
        for log_odds in _SWEEPS:
            belief = torch.lerp(belief, evidence.add(self(belief), alpha=log_odds).softmax(1), 0.7)
        return belief


def carried(member: Tensor, known: Problem, s: Tensor) -> Tensor:
    """The memberships of one set of rows, at other places."""
    scores = VOTE_LOG_ODDS * known.sites.mean(member).float()
    return Votes(known.sites.places, scores, 0, 2 * _SOFTNESS)(s).softmax(0)


def _penalty(problem: Problem, prob: Tensor) -> float:
    """The user's two penalties on these probabilities at the sites, as a log-likelihood."""
    return len(problem) * float(problem.penalties(prob.float()[:, problem.sites.index]))


def with_votes(
    gate: Gate, problem: Problem, log_density: Tensor, rng: np.random.Generator
) -> tuple[Gate, Tensor]:
    """The gate, with votes if they help, and its log probabilities for the problem's rows.

    A row has no part in the vote on itself there. The votes' strength is chosen on places whose
    rows were hidden.
    """
    gate, sites = replace(gate, votes=None), problem.sites
    smooth = gate.log_prob(sites.places)
    if len(sites) <= 2 * VOTERS:
        return gate, smooth[:, sites.index]
    ballot, network = Ballot(sites), floored(smooth).T.float()
    evidence = sites.total(bounded(log_density)).T.float()
    fold = torch.as_tensor(rng.permutation(len(sites)) % _FOLDS, device=smooth.device)
    seen = fold[:, None, None] != torch.arange(_FOLDS, device=smooth.device)
    blind = ballot(ballot.relax(evidence[..., None] * seen + _NETWORK_WEIGHT * network[..., None]))
    blind = blind.gather(2, fold[:, None, None].expand(-1, gate.n_regions, 1))[..., 0]

    network, blind, judged = (v.T.contiguous() for v in (network, blind, evidence))

    def fit(log_odds: Tensor) -> float:
        return float((log_odds.log_softmax(0) + judged).logsumexp(0).sum())

    mixed = _NETWORK_WEIGHT * network + VOTE_LOG_ODDS * blind
    best, sharpness = max((fit(v * mixed), v) for v in _SHARPNESS)
    best = max(best, fit(network + _LIGHT_VOTE * blind))
    weight, log_odds = sharpness * _NETWORK_WEIGHT, sharpness * VOTE_LOG_ODDS
    cost = _penalty(problem, (sharpness * mixed).softmax(0)) - _penalty(problem, smooth.exp())
    belief = ballot.relax(evidence + _NETWORK_WEIGHT * network.T)
    # A border may be too jagged for neighbours to foresee, and yet pay for being traced.
    voted = belief.argmax(1)
    righted = (judged.gather(0, voted[None]) - judged.gather(0, smooth.argmax(0)[None])).sum()
    own = one_hot(voted, gate.n_regions).T.float().contiguous()
    links = _LINKS_PER_PLACE * (1 - (own * ballot(own)).sum(1)).sum()
    if best - cost < fit(smooth.float()) + _CLEAR_GAIN and righted - cost <= TRACED * links:
        return gate, smooth[:, sites.index]
    votes = Votes(sites.places, log_odds * belief.T.contiguous(), weight, _SOFTNESS)
    log_prob = (weight * network + log_odds * ballot(belief).T).double().log_softmax(0)
    return replace(gate, votes=votes), log_prob[:, sites.index]
