"""L-BFGS on a batch of independent problems.

The members advance together, each with its own curvature history and step length. The libraries
take them as one problem: on the "oblique waves" benchmark scipy's then had twice the error, and
torch's, which also takes 2 s to load, ten times, for a saving of a quarter of the time at most.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_HISTORY = 12
_CHECK_EVERY = 10


# Both give each member's loss and its gradient: in the parameters, or in a network's outputs.
Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
Misfit = Callable[[Tensor], tuple[Tensor, Tensor]]


@torch.inference_mode()
def _descend(objective: Objective, point: Tensor, steps: int, tolerance: float) -> Tensor:
    loss, gradient = objective(point)
    # Past moves and the changes of gradient that they brought, oldest first.
    history = point.new_zeros(2, len(point), _HISTORY, point.shape[1])
    scale = 0.5 / gradient.norm(dim=1, keepdim=True).clamp_min(1e-6)
    length = torch.ones_like(scale)
    checked = loss.mean()
    for step in range(1, steps + 1):
        move = _inverse_hessian_times(gradient, history[0], history[1], scale).mul_(-length)
        trial = point + move
        new_loss, new_gradient = objective(trial)
        change = new_gradient - gradient
        curvature = (move * change).sum(1, keepdim=True)
        better = (new_loss < loss)[:, None]
        usable = better & (curvature > 1e-8)
        longer = torch.cat([history[:, :, 1:], torch.stack([move, change])[:, :, None]], dim=2)
        new_scale = curvature / change.square().sum(1, keepdim=True)
        if usable.all():
            history, scale, point, gradient, loss = longer, new_scale, trial, new_gradient, new_loss
            length.fill_(1)
        else:
            history = torch.where(usable[..., None], longer, history)
            scale = torch.where(usable, new_scale, scale)
            length = torch.where(usable, 1.0, length * torch.where(better, 2.0, 0.3))
            point = torch.where(better, trial, point)
            gradient = torch.where(better, new_gradient, gradient)
            loss = torch.where(better[:, 0], new_loss, loss)
        if step % _CHECK_EVERY == 0:
            if checked - loss.mean() < tolerance:
                break
            checked = loss.mean()
    return point


def minimise(objective: Objective, start: Tensor, steps: int, tolerance: float) -> Tensor:
    """Minimise ``objective``, which maps parameters ``(M, P)`` to losses and their gradients.

    Stops once ten steps lower the mean loss by less than ``tolerance``. Gradients are worked
    out by the caller because at these sizes autograd would double the cost.
    """
    return _descend(objective, start, steps, tolerance).clone()


def _inverse_hessian_times(vector: Tensor, moves: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion, written as two triangular solves. Empty history is zeros."""
    products = moves @ changes.mT
    diagonal = products.diagonal(dim1=1, dim2=2)
    diagonal += diagonal == 0
    column = vector[..., None]
    first = torch.linalg.solve_triangular(products, moves @ column, upper=True)
    inner = scale[..., None] * (column - changes.mT @ first)
    second = torch.linalg.solve_triangular(
        products.mT, diagonal[..., None] * first - changes @ inner, upper=False
    )
    return (inner + moves.mT @ second)[..., 0]
