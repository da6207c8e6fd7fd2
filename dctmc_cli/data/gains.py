"""A complex gain for each detector and each source, in closed form."""

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import thin_svd


def best_gains(data: Array, model: Array, rounds: int = 8) -> tuple[Array, Array]:
    """g (detectors,) and h (sources,) with the least ‖data − g·model·h‖. Gaps are zero in both."""
    product, power = model.conj() * data, np.abs(model) ** 2
    tiny, h = 1e-12 * power.max(initial=0) + 1e-300, np.ones(data.shape[1], complex)
    for _ in range(rounds):
        g = (product @ h.conj() + tiny) / (power @ np.abs(h) ** 2 + tiny)
        h = (g.conj() @ product + tiny) / (np.abs(g) ** 2 @ power + tiny)
    return g, h


def rough_gains(data: Array, model: Array) -> tuple[Array, Array]:
    """The same from any start. Descent alone can leave a whole turn of phase around a ring."""
    phasors = np.sign(data * model.conj())
    rows, columns = (np.sqrt(np.abs(phasors).sum(axis=axis) + 1) for axis in (1, 0))
    left, _, right = thin_svd(phasors / np.outer(rows, columns))
    turns = np.exp(1j * np.angle(left[:, 0])), np.exp(1j * np.angle(right[0]))
    size = np.linalg.norm(data) / (np.linalg.norm(model) or 1) or 1
    g, h = best_gains(data, size * model * np.outer(*turns), 30)
    return g * turns[0], size * h * turns[1]
