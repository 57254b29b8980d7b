import numpy as np
import pytest
import torch
from scipy import sparse, stats

import geospclust as gsc
from geospclust.model.penalties import Penalties
from geospclust.solvers.annealed import relax, temperature
from tests.helpers import fit, halves

# Three directed edges: 0 -> 1 (weight 1), 1 -> 2 (weight 1/2) and 2 -> 0 (weight 1/4).
GRAPH = sparse.csr_array(([1, 0.5, 0.25], ([0, 1, 2], [1, 2, 0])))
PROB = torch.tensor([[1.0, 0.5, 0.9], [0.0, 0.5, 0.1]])


def test_smoothness_worked_by_hand():
    expected = (1 * 0.5 + 0.5 * 0.32 + 0.25 * 0.02) / 3
    assert float(Penalties.on_graph(GRAPH, 1, 0)(PROB)) == pytest.approx(expected, rel=1e-5)


def test_balance_is_the_divergence_from_equal_shares():
    balance = Penalties.on_graph(GRAPH, 0, 1)
    assert float(balance(PROB)) == pytest.approx(stats.entropy([0.8, 0.2], [0.5, 0.5]), rel=1e-5)
    assert float(balance(torch.tensor([[1.0] * 3, [0.0] * 3]))) == pytest.approx(np.log(2))


def test_the_gradient_is_that_of_the_plain_formula():
    ours, plain = PROB.clone().requires_grad_(), PROB.clone().requires_grad_()
    Penalties.on_graph(GRAPH, 0.3, 0.7)(ours).backward()
    edges = (plain - plain[:, [1, 2, 0]]).square().sum(0) @ torch.tensor([1, 0.5, 0.25]) / 3
    (0.3 * edges + 0.7 * (plain.mean(1) * (2 * plain.mean(1)).log()).sum()).backward()
    torch.testing.assert_close(ours.grad, plain.grad)


def test_relaxation_is_a_power_of_the_probabilities():
    log_prob = torch.tensor([[0.75], [0.25]]).log()
    torch.testing.assert_close(relax(log_prob, 0.5), torch.tensor([[0.9], [0.1]]))


def test_cold_gumbel_draws_follow_the_probabilities():
    log_prob = torch.tensor([[0.6], [0.3], [0.1]]).log().expand(3, 20_000)
    draws = relax(log_prob, 0.01, np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(1), [0.6, 0.3, 0.1], atol=0.01)


def test_the_temperature_falls_geometrically():
    settings = gsc.Annealed(epochs=4, initial_temperature=2, final_temperature=0.25)
    assert [temperature(epoch, settings) for epoch in range(5)] == pytest.approx(
        [2, 1, 0.5, 0.25, 0.25]
    )


@pytest.mark.parametrize("solver", ["em", gsc.Annealed(epochs=60)])
def test_both_penalties_act_under_both_solvers(solver):
    rows = halves()[0]

    def prob(**penalties):
        return fit(
            rows, solver=solver, **{"spatial_penalty": 0, "balance_penalty": 0} | penalties
        ).predict_region_proba(rows)

    free = prob()
    assert prob(spatial_penalty=50).max(axis=1).mean() < free.max(axis=1).mean() - 0.03
    assert abs(prob(balance_penalty=50)[:, 0].mean() - 0.5) < abs(free[:, 0].mean() - 0.5) / 2
