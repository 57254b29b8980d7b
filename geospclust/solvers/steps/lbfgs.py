"""L-BFGS on a batch of independent problems.

The members advance together, each with its own curvature history and step length. The libraries
take them as one problem: on the "oblique waves" benchmark scipy's then had twice the error, and
torch's, which also takes 2 s to load, ten times, for a saving of a quarter of the time at most.
The arrays are numpy's, because at these sizes a step in torch is mostly overhead.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_HISTORY = 12
_UPPER = np.triu(np.ones((_HISTORY, _HISTORY)))
_CHECK_EVERY = 10
_FINE, _COARSE = 2.0**-24, 2.0**-12  # the grids of a repeatable descent's moves, and of its losses

# Each gives every member's loss and its gradient: in the parameters, or in a network's outputs.
Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
Misfit = Callable[[Tensor], tuple[Tensor, Tensor]]
ArrayObjective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _inverse_hessian_times(
    vector: np.ndarray, moves: np.ndarray, changes: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The two-loop recursion, written with one triangular matrix. Empty history is zeros."""
    products = (moves @ changes.mT) * _UPPER
    diagonal = np.einsum("mii->mi", products)
    diagonal += diagonal == 0
    inverse, column = np.linalg.inv(products).astype(vector.dtype), vector[..., None]
    first = inverse @ (moves @ column)
    inner = scale[..., None] * (column - changes.mT @ first)
    second = inverse.mT @ (diagonal[..., None].astype(vector.dtype) * first - changes @ inner)
    return (inner + moves.mT @ second)[..., 0]


def _on_grid(values: np.ndarray, grid: float) -> np.ndarray:
    return np.rint(values / grid) * grid


@np.errstate(over="ignore", invalid="ignore")  # a step that overflows is refused like any other
def descend(
    objective: ArrayObjective,
    point: np.ndarray,
    steps: int,
    tolerance: float,
    repeatable: bool = False,
) -> np.ndarray:
    """Minimise ``objective``, which maps parameters ``(M, P)`` to losses and their gradients.

    Stops once ten steps lower the mean loss by less than ``tolerance``. Gradients are worked
    out by the caller because at these sizes autograd would double the cost.

    A hundred steps on a network magnify the last digit until it is the first. So a ``repeatable``
    descent rounds to grids far coarser than double precision, and takes one path on any processor.
    """

    def evaluated(point: np.ndarray) -> list[np.ndarray]:
        return [_on_grid(v, _COARSE) if repeatable else v for v in objective(point)]

    point = point.copy()
    loss, gradient = evaluated(point)
    # Past moves and the changes of gradient that they brought, oldest first.
    moves, changes = np.zeros((2, len(point), _HISTORY, point.shape[1]), point.dtype)
    scale = 0.5 / np.linalg.norm(gradient, axis=1, keepdims=True).clip(1e-6)
    length, checked = np.ones_like(scale), loss.mean()
    for step in range(1, steps + 1):
        move = -length * _inverse_hessian_times(gradient, moves, changes, scale)
        move = _on_grid(move, _FINE) if repeatable else move
        trial = point + move
        new_loss, new_gradient = evaluated(trial)
        change = new_gradient - gradient
        for m, curvature in enumerate(np.vecdot(move, change)):
            if not new_loss[m] < loss[m]:
                length[m] *= 0.3
                continue
            point[m], gradient[m], loss[m] = trial[m], new_gradient[m], new_loss[m]
            length[m] *= 2
            if curvature > 1e-8:
                moves[m, :-1], changes[m, :-1] = moves[m, 1:], changes[m, 1:]
                moves[m, -1], changes[m, -1] = move[m], change[m]
                scale[m], length[m] = curvature / (change[m] @ change[m]), 1
        if step % _CHECK_EVERY == 0:
            if checked - loss.mean() < tolerance:
                break
            checked = loss.mean()
    return point


def minimise(
    objective: Objective, start: Tensor, steps: int, tolerance: float, repeatable: bool = False
) -> Tensor:
    """``descend``, for an objective on tensors."""

    def on_arrays(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loss, gradient = objective(torch.from_numpy(point).to(start.device))
        return loss.cpu().numpy(), gradient.cpu().numpy()

    with torch.inference_mode():
        found = descend(on_arrays, start.cpu().numpy(), steps, tolerance, repeatable)
    return start.new_tensor(found)
