"""Preconditioned iterative refinement of one least-squares solution.

One long Krylov run loses accuracy on ill-conditioned problems, because its running residual
drifts from the true one. So each round starts from the true gradient, and solves for a correction
by conjugate gradients.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchcore.solvers._factor import Array
from sketchcore.solvers._tall import Tall
from sketchcore.solvers._whitening import EPSILON, Whitening

CONVERGED = 64 * EPSILON
"""The greatest backward error that counts as full precision."""

# Below what can be measured, because what a round leaves may lie in the weakest direction of A.
_ROUND_GOAL = EPSILON / 32
_POLISHING_STEPS = 3


class Iterate(NamedTuple):
    """An x, and how good it is."""

    x: Array
    squares: float
    """‖b − A x‖²."""
    objective: float
    """The same with the ridge penalty."""
    slope: Array
    """The negative half gradient of the objective, times Pᵀ."""
    weights: Array
    """The backward error is the length of `weights * slope`."""

    @property
    def error(self) -> float:
        """The estimated relative backward error."""
        return float(np.linalg.norm(self.weights * self.slope))


@dataclass(frozen=True)
class Problem:
    """The least ‖A x − b‖² + ridge ‖x‖², with x = P y for a P that nearly whitens it."""

    tall: Tall
    target: Array
    ridge: float
    whitening: Whitening
    preconditioner: Array
    gradient: Callable[[Tall, Array, Array | None], tuple[Array, float]]

    def assess(self, x: Array) -> Iterate:
        """Measure x against A itself, in one pass.

        The backward error is the Karlson-Waldén estimate, with the sketch's singular values
        standing in for those of A, and all columns scaled to length 1.
        """
        slope, squares, objective = self._slope(x, self.target)
        values = self.whitening.values
        largest = values.max(initial=0.0)
        scale = largest * np.linalg.norm(x * self.whitening.lengths) + np.linalg.norm(self.target)
        spans = np.hypot(values * scale, largest * math.sqrt(objective))
        return Iterate(x, squares, objective, slope, values / np.where(spans > 0, spans, 1.0))

    def polish(self, best: Iterate) -> Iterate:
        """Refine where P whitens A exactly, so that a correction is just P times the slope."""
        for _ in range(_POLISHING_STEPS):
            x = best.x + self.preconditioner @ best.slope
            if np.array_equal(x, best.x):
                break
            trial = self.assess(x)
            if not trial.error <= max(best.error, EPSILON):
                break
            best = trial
        return best

    def refine(self, best: Iterate, max_iterations: int) -> tuple[Iterate, int]:
        """Run rounds until the backward error is at rounding level, or stops falling there."""
        iterations = 0
        while best.error and iterations < max_iterations:
            correction, used = self._correction(best, max_iterations - iterations)
            iterations += used
            previous, best = best, self.assess(best.x + self.preconditioner @ correction)
            has_stalled = best.error <= CONVERGED and best.error > previous.error / 2
            if has_stalled or not best.error > EPSILON / 2:
                break
        return best, iterations

    def _correction(self, start: Iterate, max_iterations: int) -> tuple[Array, int]:
        """Conjugate gradients on Pᵀ(AᵀA + ridge) P y = slope, and the iterations taken."""
        remainder, heading = start.slope, start.slope
        correction, size = np.zeros(len(remainder)), remainder @ remainder
        for iteration in range(1, max_iterations + 1):
            change, _, curvature = self._slope(self.preconditioner @ heading, None)
            if not curvature > 0:
                return correction, iteration
            correction = correction + size / curvature * heading
            remainder = remainder + size / curvature * change
            if np.linalg.norm(start.weights * remainder) <= _ROUND_GOAL:
                return correction, iteration
            previous, size = size, remainder @ remainder
            heading = remainder + size / previous * heading
        return correction, max_iterations

    def _slope(self, x: Array, target: Array | None) -> tuple[Array, float, float]:
        gradient, squares = self.gradient(self.tall, x, target)
        root = math.sqrt(self.ridge)
        penalty = root * x
        slope = self.preconditioner.T @ (gradient - root * penalty)
        return slope, squares, squares + float(penalty @ penalty)
