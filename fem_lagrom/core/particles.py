"""Particle mathematics that needs no mesh."""

from collections.abc import Callable

import numpy as np

_LEAST_STRETCH = 1e-12  # Particles that stopped at one spot would otherwise give log(0).


def rk4_step(
    velocity: Callable[[int, np.ndarray], np.ndarray], points: np.ndarray, h: float
) -> np.ndarray:
    """One step. velocity(half, points) is asked for 0, 1 and 2 half steps after the start."""
    k1 = velocity(0, points)
    k2 = velocity(1, points + h / 2 * k1)
    k3 = velocity(1, points + h / 2 * k2)
    k4 = velocity(2, points + h * k3)
    return points + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def lyapunov_exponent(gradient: np.ndarray, horizon: float) -> np.ndarray:
    """log(largest singular value) / |T| of flow-map gradients (rows, columns, points)."""
    if gradient.shape[:2] == (2, 2):
        (a, b), (c, d) = gradient
        stretch = (np.sqrt((a + d) ** 2 + (b - c) ** 2) + np.sqrt((a - d) ** 2 + (b + c) ** 2)) / 2
    else:
        cauchy_green = np.einsum("ian,ibn->nab", gradient, gradient)
        stretch = np.sqrt(np.linalg.eigvalsh(cauchy_green)[:, -1])
    return np.log(np.maximum(stretch, _LEAST_STRETCH)) / abs(horizon)
