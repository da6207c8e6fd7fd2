"""Contrast-source inversion (P. M. van den Berg and R. E. Kleinman, Inverse Problems 13, 1997).

The unknowns are χ and each shot's contrast source w = χu, where u = B + Gw is the total field and
G = Γ + s·I. No forward problem is ever solved. The two are updated in turn, to lower

    F = Σ‖Φ − Aw‖²/Σ‖Φ‖² + Σ‖χu − w‖²/Σ‖χB‖²

in which the sums are over the shots. Several frequencies each add such an F, and share χ.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dctmc_cli import api

#: Unless solver.iterations gives their count, the iterations end at MOST, or once doubling them has
#: lowered F by less than the share STALL. Only the noise is then left to fit, which spoils χ.
MOST, STALL = 2048, 0.1
#: While each frequency's F is over noise² + PLATEAU², a stall is a plateau, which CSI often leaves.
PLATEAU = 0.1


def _dot(left: NDArray, right: NDArray) -> NDArray:
    """Re⟨left, right⟩ (shots, 1), row by row."""
    return np.vecdot(left, right).real[:, None]


def _ratio(above: NDArray, below: NDArray) -> NDArray:
    return above / np.where(below > 0, below, np.inf)


class Sources:
    """One frequency's w and u (shots, N), in single precision and in a unit in which ‖Φ‖ = 1."""

    def __init__(self, matrices: api.PaperMatrices, data: NDArray, start: NDArray) -> None:
        shots = ~np.isnan(data).all(axis=0)
        self.matrices, self.measured = matrices, ~np.isnan(data.T[shots])
        self.size = float(np.linalg.norm(np.nan_to_num(data)))

        def scaled(columns: NDArray) -> NDArray:
            return (columns.T[shots] / self.size).astype(np.complex64, order="C")

        self.A, self.B = matrices.A.astype(np.complex64), scaled(matrices.B)
        self.power, data = _dot(self.B.T, self.B.T)[:, 0], scaled(np.nan_to_num(data))
        if start.any():
            self.w = scaled(start[:, None] * matrices.total_fields(start, 1e-5))
        else:
            # Backpropagation: the multiple of AᴴΦ that fits the data best.
            back = data @ self.A.conj()
            self.w = _ratio(_dot(back, back), _dot(seen := self.read(back), seen)) * back
        self.u, self.residual = self.B + self.green(self.w), data - self.read(self.w)
        self.gradient, self.direction = np.zeros((2, *self.w.shape), np.complex64)

    def read(self, w: NDArray) -> NDArray:
        return self.measured * (w @ self.A.T)

    def green(self, w: NDArray) -> NDArray:
        return self.matrices.radiate(w) + self.matrices.self_term * w

    def weight(self, chi: NDArray) -> float:
        """1/Σ‖χB‖². An empty image has no scale, and leaves the second term out."""
        return 1 / float(np.abs(chi) ** 2 @ self.power or np.inf)

    def cost(self, chi: NDArray) -> float:
        """Its part of F."""
        data, field = (
            float(np.linalg.norm(left)) for left in (self.residual, chi * self.u - self.w)
        )
        return data**2 + self.weight(chi) * field**2

    def descend(self, chi: NDArray) -> None:
        """For each shot, a step of Polak and Ribière's conjugate gradients to the least F."""
        chi = chi.astype(np.complex64)
        weight, error = self.weight(chi), chi * self.u - self.w
        # G is symmetric, so Gᴴx = conj(G·conj(x)).
        pulled = self.green(chi * error.conj()).conj()
        gradient = weight * (pulled - error) - self.residual @ self.A.conj()
        turn = _ratio(_dot(gradient, gradient - self.gradient), _dot(self.gradient, self.gradient))
        self.gradient, self.direction = gradient, gradient + turn * self.direction
        seen, radiated = self.read(self.direction), self.green(self.direction)
        change = chi * radiated - self.direction
        curvature = _dot(seen, seen) + weight * _dot(change, change)
        length = -_ratio(_dot(gradient, self.direction), curvature)
        self.w += length * self.direction
        self.u += length * radiated
        self.residual -= length * seen


def _contrast(frequencies: list[Sources], weights: list[float], rms: bool) -> NDArray:
    """The χ (N,) with the least Σ weight·‖χu − w‖², which is each shot's w/u averaged by |u|².

    With `rms`, Re χ is the RMS of Re(w/u) in place of its mean, and so is never negative.
    """
    above = below = squares = np.zeros(1)
    for weight, f in zip(weights, frequencies, strict=True):
        product, power = f.u.conj() * f.w, f.u.real**2 + f.u.imag**2
        above, below = above + weight * product.sum(axis=0), below + weight * power.sum(axis=0)
        if rms:
            squares = squares + weight * _ratio(product.real**2, power).sum(axis=0)
    chi = _ratio(above, below)
    return np.sqrt(_ratio(squares, below)) + 1j * chi.imag if rms else chi


@api.solver("csi", matrices=True)
def csi(problem: api.SolverProblem) -> Iterator[tuple[NDArray, float]]:
    """Yields χ with the misfit ‖Φ − Aw‖/‖Φ‖ of its sources, which saves a forward solve."""
    frequencies = [
        Sources(problem.matrices(index), data, problem.start.ravel())
        for index, data in enumerate(problem.data)
        if np.nan_to_num(data).any()
    ]
    sizes = np.array([f.size for f in frequencies])
    # Where Re χ is known to be positive, cutting the mean off at zero would empty the first image
    # of a strong body. The RMS does not, but it is biased upwards, so it serves until F stalls.
    rms = problem.project(np.full(problem.grid.size, -1.0)).real.min() >= 0
    chi = problem.project(_contrast(frequencies, [1 / f.power.sum() for f in frequencies], rms))
    cost, plateau = np.inf, problem.noise_level**2 + PLATEAU**2
    for iteration in range(1, (problem.iterations or MOST) + 1):
        for frequency in frequencies:
            frequency.descend(chi)
        weights = [f.weight(chi) or 1.0 for f in frequencies]
        chi = problem.project(_contrast(frequencies, weights, rms))
        left = [np.linalg.norm(f.residual) for f in frequencies]
        yield chi, float(np.linalg.norm(sizes * left) / np.linalg.norm(sizes))
        if iteration.bit_count() == 1 and iteration >= 32:
            before, cost = cost, float(np.mean([f.cost(chi) for f in frequencies]))
            if (1 - STALL) * before < cost < plateau:
                if not (rms or problem.iterations):
                    return
                rms = False
