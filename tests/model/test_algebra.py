"""The hand-written numerical parts, against slower and plainer ways to the same answer."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.linear_model import Ridge

from geospclust.model.families import FAMILIES
from geospclust.model.gate import Gate, gate_inputs
from geospclust.model.hidden import Hidden
from geospclust.model.kriging import Kriging
from geospclust.model.posterior import NormalEquations, Prior, solve
from geospclust.solvers.steps import dense_units as dense
from geospclust.solvers.steps import gate as borders
from geospclust.solvers.steps.experts import leave_one_out
from geospclust.solvers.steps.lbfgs import minimise


def draw(*shape, seed=0):
    return torch.tensor(np.random.default_rng([seed, *shape]).normal(size=shape))


def test_the_block_solver_equals_one_large_regression():
    own, shared, y = draw(2, 40, 3), draw(2, 40, 2), draw(2, 40)
    prior = Prior.initial(Hidden.linear(own[0, :, :2]), 2, torch.tensor([0, 0]))
    flat = shared.flatten(0, 1)
    normal = NormalEquations(
        own.mT @ own,
        (own.mT @ y[..., None])[..., 0],
        own.mT @ shared,
        flat.T @ flat,
        flat.T @ y.flatten(),
    )
    posterior, _ = solve(normal, prior)

    design = torch.cat([torch.block_diag(*own), own.flatten(0, 1), flat], dim=1)
    variances = torch.cat([*prior.deviation, prior.common, prior.shared[prior.field_group]])
    covariance = torch.linalg.inv(design.T @ design + torch.diag(1 / variances))
    torch.testing.assert_close(
        posterior.predict(own[0].T, shared[0].T)[0],
        design[:40] @ covariance @ design.T @ y.flatten(),
    )
    torch.testing.assert_close(
        posterior.eta_var(own[0].T, shared[0].T)[0],
        (design @ covariance @ design.T).diagonal()[:40],
    )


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


def test_the_dense_gradient_equals_finite_differences():
    inputs = draw(2, 4, 30)
    flat = dense.random_networks(inputs, 3, np.random.default_rng(0))
    loss = dense.objective(
        inputs, lambda out: (out.square().sum(1) / 2, out), torch.tensor([[0.5], [2.0]]).double()
    )
    step = 1e-6 * draw(*flat.shape)
    torch.testing.assert_close(
        (loss(flat + step)[0] - loss(flat - step)[0]) / 2,
        (loss(flat)[1] * step).sum(1),
        rtol=1e-5,
        atol=0,
    )


def test_absorbing_columns_equals_refitting_them():
    columns, weight, error = draw(2, 4, 30), draw(2, 30).exp(), draw(2, 30, seed=1)
    absorbed = dense.absorbed_by(columns, weight).double()
    for k in range(2):
        ridge = Ridge(1, fit_intercept=False).fit(columns[k].T, error[k], weight[k].numpy())
        rest = error[k] - torch.tensor(ridge.predict(columns[k].T))
        refitted = float(weight[k] @ rest.square()) + ridge.coef_ @ ridge.coef_
        found = weight[k] @ error[k].square() - (absorbed[k] @ error[k]).square().sum()
        assert float(found) == pytest.approx(refitted, rel=1e-5)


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
    mean, variance = Kriging(s, residual, torch.full((15,), 0.5).double(), 2.0, 0.7)(new)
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
    assert family.quantile(0.9, prob, eta, 0 * eta, 1e-7 + 0 * eta, (np.inf, 1)) == np.argmax(
        cdf >= 0.9
    )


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
