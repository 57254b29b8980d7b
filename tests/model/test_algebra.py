"""The hand-written numerical parts, against slower and plainer ways to the same answer."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from geospclust.model.families import FAMILIES
from geospclust.model.families.base import mixture_quantile
from geospclust.model.forms import FREE, MONOTONE, Forms
from geospclust.model.gate import Gate, gate_inputs
from geospclust.model.hidden import Hidden
from geospclust.model.kriging import Kriging
from geospclust.model.monotone import monotone
from geospclust.model.posterior import Prior, solve
from geospclust.model.weights import Weights, tuned
from geospclust.solvers.steps import dense_units as dense
from geospclust.solvers.steps import gate as borders
from geospclust.solvers.steps.experts import leave_one_out
from geospclust.solvers.steps.lbfgs import minimise


def draw(*shape, seed=0):
    return torch.tensor(np.random.default_rng([seed, *shape]).normal(size=shape))


def test_the_block_solver_equals_one_large_regression():
    own, y = draw(2, 40, 3), draw(2, 40)
    prior = Prior.initial(Hidden.linear(own[0, :, :2]), 2)
    posterior, *_ = solve(own.mT @ own, (own.mT @ y[..., None])[..., 0], prior)

    design = torch.cat([torch.block_diag(*own), own.flatten(0, 1)], dim=1)
    variances = torch.cat([*prior.deviation, prior.common])
    covariance = torch.linalg.inv(design.T @ design + torch.diag(1 / variances))
    torch.testing.assert_close(
        own[0] @ posterior.weight[0], design[:40] @ covariance @ design.T @ y.flatten()
    )
    torch.testing.assert_close(
        posterior.eta_var(own[0].T)[0], (design @ covariance @ design.T).diagonal()[:40]
    )


def test_monotone_lines_are_least_squares_with_bounded_slopes():
    own, y = draw(2, 40, 3), draw(2, 40)
    own[..., 0] = 1
    own[..., 2] += own[..., 1]
    y += own[..., 1] * torch.tensor([[-1], [1]])
    hidden = Hidden.linear(own[0, :, 1:])
    prior = Prior.initial(hidden, 2)
    ends = torch.tensor([[-3.0, -3], [3, 3]]).double()
    forms = Forms(torch.tensor([MONOTONE, FREE]), torch.tensor([1, 0]), ends, ends > 9, False)
    posterior, _, times_covariance = solve(own.mT @ own, (own.mT @ y[..., None])[..., 0], prior)
    found = monotone(posterior, times_covariance, hidden, forms)[0].weight

    covariance = torch.diag(prior.deviation.flatten()) + torch.diag(prior.common).repeat(2, 2)
    design = torch.cat([torch.block_diag(*own), torch.linalg.cholesky(covariance).inverse()])
    least = np.tile([-np.inf, 0, -np.inf], 2)
    expected = optimize.lsq_linear(design.numpy(), np.r_[y.flatten(), [0] * 6], (least, np.inf)).x
    assert posterior.weight[0, 1] < -0.3
    np.testing.assert_allclose(found.flatten(), expected, atol=0.003)


def test_the_evidence_and_what_some_weights_add_to_it_equal_normal_densities():
    x, y, prior = draw(30, 4), draw(30), draw(4).exp()

    def density(variances):
        covariance = (x * variances) @ x.T + torch.eye(30)
        return stats.multivariate_normal(cov=covariance).logpdf(y)

    weights, off = Weights(x.T @ x, x.T @ y, prior), torch.tensor([True, False, True, False])
    assert float(weights.evidence) == pytest.approx(density(prior) - density(0 * prior))
    assert weights.needed(off) == pytest.approx(density(prior) - density(prior * ~off))
    # Weights 0 and 2 that must be equal have the prior that each has, given that.
    equal = torch.stack([x[:, 0] + x[:, 2], x[:, 1], x[:, 3]], dim=1)
    variances = torch.stack([1 / (1 / prior[0] + 1 / prior[2]), prior[1], prior[3]])
    tied = Weights(equal.T @ equal, equal.T @ y, variances)
    lost = float(weights.evidence - tied.evidence)
    assert weights.needed(off, np.array([[1.0, -1.0]])) == pytest.approx(lost)


@pytest.mark.parametrize("width", [1, 7, 300])
def test_the_measured_shares_are_the_diagonal_of_the_hat_matrix(width):
    rng = np.random.default_rng(200)
    x, prior = rng.normal(size=(2, 50, width)), rng.uniform(0.01, 1, (2, width))
    gram = x.mT @ x
    hat = np.linalg.solve(gram + np.eye(width) / prior[:, None], gram)
    found = Weights(gram, np.zeros((2, width)), prior).measured
    np.testing.assert_allclose(found, hat.diagonal(axis1=1, axis2=2), atol=1e-9)


def test_mackays_updates_recover_each_groups_variance():
    spread, group = np.repeat([0.1, 2.0], 200), np.repeat([0, 1], 200)
    truth, noise = draw(2, 400).numpy()
    target = 100 * (spread * truth + 0.1 * noise)
    found = tuned(100 * np.eye(400), target, np.ones(2), group, np.arange(2), 30)[1]
    assert np.sqrt(found) == pytest.approx([0.1, 2.0], rel=0.25)


def test_leave_one_out_equals_refitting():
    x, y, weight = draw(30, 3), draw(30), draw(30, seed=1).abs()

    def ridge(w):
        covariance = torch.linalg.inv(x.T * w @ x + torch.eye(3))
        return x @ covariance @ x.T @ (w * y), (x @ covariance @ x.T).diagonal()

    quick = leave_one_out(*ridge(weight), weight, weight * y)
    for found, exact in zip(quick, ridge(weight * (torch.arange(30) != 4)), strict=True):
        torch.testing.assert_close(found[4], exact[4])


def test_the_gate_gradient_equals_autograd():
    s, target = draw(50, 2), draw(3, 50).float()
    gate = Gate.random(s, 3, 2, 5, np.random.default_rng(0))

    def misfit(prob):
        return (prob * target.numpy()).sum((1, 2)), np.tile(target.numpy(), (2, 1, 1))

    found = borders.objective(gate, s, misfit)(gate.flatten().numpy())
    value, gradient = map(torch.from_numpy, found)
    flat = gate.flatten().requires_grad_()
    net = gate.unflatten(flat)
    logits = net.outer[..., :-1] @ (net.inner @ gate_inputs(s).float()).tanh() + net.outer[..., -1:]
    torch.testing.assert_close(logits, gate.logits(gate_inputs(s).float()))
    prob = logits.softmax(1)
    plain = (prob * target).sum((1, 2)) + flat.square() @ borders.weight_decay(gate) / 2
    torch.testing.assert_close(value, plain)
    torch.testing.assert_close(gradient, torch.autograd.grad(plain.sum(), flat)[0])


@pytest.mark.parametrize("sign", [None, torch.tensor([1.0, -1, 0, 0]).double()])
def test_the_dense_gradient_equals_finite_differences(sign):
    inputs = draw(2, 4, 30)
    flat = dense.random_networks(inputs, 3, np.random.default_rng(0))
    decay = torch.tensor([[0.5], [2.0]]).double()
    loss = dense.objective(inputs, lambda out: (out.square().sum(1) / 2, out), decay, sign)
    step = 1e-6 * draw(*flat.shape)
    torch.testing.assert_close(
        (loss(flat + step)[0] - loss(flat - step)[0]) / 2,
        (loss(flat)[1] * step).sum(1),
        rtol=1e-5,
        atol=0,
    )


def test_lbfgs_solves_each_problem_of_a_batch():
    curvature, centre = torch.logspace(-1, 2, 8).double(), draw(3, 8)
    found = minimise(
        lambda p: ((curvature * (p - centre) ** 2).sum(1) / 2, curvature * (p - centre)),
        0 * centre,
        100,
        1e-12,
    )
    torch.testing.assert_close(found, centre, atol=1e-3, rtol=0)


def test_kriging_equals_the_textbook_formula():
    s, new, residual = draw(15, 2), draw(4, 2), draw(15)
    nugget = torch.full((15,), 0.5).double()
    mean, variance, _ = Kriging(s, residual, nugget, 2.0, (1.0,), (0.7,))(new)
    link = (-torch.cdist(new, s) / 0.7).exp()
    weights = link @ torch.linalg.inv((-torch.cdist(s, s) / 0.7).exp() + 0.5 * torch.eye(15))
    torch.testing.assert_close(mean, weights @ residual, atol=1e-5, rtol=0)
    torch.testing.assert_close(variance, 2 * (1 - (weights * link).sum(1)), atol=1e-5, rtol=0)


def test_count_density_and_mixture_quantile_equal_scipy():
    family, y = FAMILIES["poisson"], torch.arange(6.0).double()
    found = family.log_density(y, torch.ones_like(y), 0 * y, torch.tensor(0.5))
    np.testing.assert_allclose(found, stats.nbinom.logpmf(y, 2, 2 / (2 + np.e)))
    eta, prob = np.log([[3.0], [30.0]]), np.array([[0.7], [0.3]])
    cdf = 0.7 * stats.poisson.cdf(range(99), 3) + 0.3 * stats.poisson.cdf(range(99), 30)
    counts = partial(family.predictive, noise=1e-7, tails=(np.inf, 1))
    assert mixture_quantile(0.9, prob, counts, eta, 0 * eta, True) == np.argmax(cdf >= 0.9)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_score_is_the_slope_of_the_deviance(name):
    family, y, eta = (
        FAMILIES[name].given([1.6 if name == "tweedie" else 2, 3.0, 0.7, 1.2]),
        torch.tensor([0.5, 1, 1]),
        torch.tensor([0.3, -1, 2], requires_grad=True),
    )
    (family.deviance(y, eta).sum() / -2).backward()
    score = family.slope(y, eta.detach(), torch.tensor(family.plain_noise))[0]
    torch.testing.assert_close(score * family.deviance_scale, eta.grad)
