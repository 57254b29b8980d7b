"""Borders traced on a mesh of triangles, which is fine where rows are dense and along borders."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import Delaunay

from geospclust.spatial.gaps import Gaps

# From points on the map plane, (n, 2), to the gate's log probabilities there, (K, n).
Scores = Callable[[np.ndarray], np.ndarray]

_GRID, _MOST_ROWS = 40, 10_000
_HALVINGS = 3  # of the edges that a border crosses
_MOST_NEW = 8000  # in one halving; the longest edges come first
_MARGIN = 0.02  # a border keeps this share of an edge away from its ends


def _frame(area: shapely.Geometry, points: np.ndarray) -> np.ndarray:
    """A staggered grid over the area, and another over the rows with their gaps closed."""
    steps = np.linspace(-0.03, 1.03, _GRID)
    unit = np.stack(np.meshgrid(steps, steps), axis=-1)
    unit[::2, :, 0] += 0.5 / _GRID
    low, high = np.reshape(area.bounds, (2, 2))
    frame = low + unit.reshape(-1, 2) * (high - low)
    if len(points) < 3 or not (gaps := Gaps.among(points)).axes:
        return frame
    low, high = gaps.close(np.array([points.min(axis=0), points.max(axis=0)]))
    return np.vstack([frame, gaps.reopen(low + unit.reshape(-1, 2) * (high - low))])


@dataclass(frozen=True)
class Mesh:
    """Nodes with their scores ``(K, n)`` and regions."""

    nodes: np.ndarray
    scores: np.ndarray
    labels: np.ndarray
    triangulation: Delaunay

    @classmethod
    def on(cls, nodes: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> Mesh:
        return cls(nodes, scores, labels, Delaunay(nodes - nodes[0]))

    @classmethod
    def over(
        cls, area: shapely.Geometry, gate: Scores, points: np.ndarray, labels: np.ndarray
    ) -> Mesh:
        """The rows, or a sample of them, are nodes, each with its known region."""
        step, frame = len(points) // _MOST_ROWS + 1, _frame(area, points)
        rows, first = np.unique(points[::step], axis=0, return_index=True)
        scores = gate(np.vstack([rows, frame]))
        known = np.r_[labels[::step][first], scores[:, len(rows) :].argmax(axis=0)]
        mesh = cls.on(np.vstack([rows, frame]), scores, known)
        for _ in range(_HALVINGS):
            a, b = mesh.nodes[mesh._crossed(mesh.labels)[0].T]
            longest = np.argsort(-np.linalg.norm(a - b, axis=1), kind="stable")[:_MOST_NEW]
            mesh = mesh.with_nodes(((a + b) / 2)[longest], gate) if len(a) else mesh
        return mesh

    def with_nodes(self, nodes: np.ndarray, gate: Scores, labels: np.ndarray | None = None) -> Mesh:
        scores = gate(nodes)
        labels = scores.argmax(axis=0) if labels is None else labels
        return Mesh.on(
            np.vstack([self.nodes, nodes]),
            np.hstack([self.scores, scores]),
            np.r_[self.labels, labels],
        )

    def _crossed(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges whose ends differ; and the triangle and edge of every such side."""
        corners = self.triangulation.simplices
        sides = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=-1), axis=-1)
        triangle, side = np.nonzero(labels[sides[..., 0]] != labels[sides[..., 1]])
        edges, edge = np.unique(sides[triangle, side], axis=0, return_inverse=True)
        return edges, triangle, edge.ravel()

    def lines(
        self, scores: np.ndarray, labels: np.ndarray, margin: float = _MARGIN
    ) -> list[shapely.Geometry]:
        """Where the labels change. Along an edge the scores are taken to change evenly."""
        edges, triangle, edge = self._crossed(labels)
        if not len(edges):
            return []
        a, b = edges.T
        lead_a = (scores[labels[a], a] - scores[labels[b], a]).clip(1e-9)
        lead_b = (scores[labels[b], b] - scores[labels[a], b]).clip(1e-9)
        share = (lead_a / (lead_a + lead_b)).clip(margin, 1 - margin)[:, None]
        crossing = (self.nodes[a] + share * (self.nodes[b] - self.nodes[a]))[edge]
        # A triangle has two crossings, which are joined, or three, which meet in their middle.
        three = np.bincount(triangle)[triangle] == 3
        arms = crossing[three].reshape(-1, 3, 2)
        middles = np.broadcast_to(arms.mean(axis=1, keepdims=True), arms.shape)
        segments = np.vstack(
            [crossing[~three].reshape(-1, 2, 2), np.stack([arms, middles], 2).reshape(-1, 2, 2)]
        )
        return [shapely.line_merge(shapely.multilinestrings(shapely.linestrings(segments)))]

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Values at the nodes, ``(K, n)``, at these points."""
        from scipy.interpolate import LinearNDInterpolator

        return LinearNDInterpolator(self.triangulation, values.T)(points - self.nodes[0]).T
