"""The paper's equations written out with N×N matrices, as the reference for the tuned code."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

XI = np.log(26 + 15 * np.sqrt(3)) - np.pi / 2


def green(k, first, second):
    distance = cdist(first, second)
    apart = distance > 0
    return apart * k**2 * np.exp(1j * k * distance) / np.where(apart, distance, 1)


class DenseProblem:
    """A 3D experiment with h = 1, on the voxels at `points`."""

    def __init__(self, k, points, survey, data, cutoff):
        self.s = k**2 * (XI + 1j * k)
        self.distance = cdist(points, points)
        self.gamma = green(k, points, points)
        self.A, self.B = green(k, survey.detectors, points), green(k, points, survey.sources)
        self.identity = np.eye(len(points))
        ua, sa, self.a = linalg.svd(self.A, full_matrices=False)
        ub, sb, self.b = linalg.svd(self.B.T, full_matrices=False)
        self.experimental = ua.conj().T @ data @ ub.conj() / np.outer(sa, sb)
        self.known = np.outer(sa, sb) > cutoff * sa[0] * sb[0]

    def alpha(self, chi):
        return chi / (1 - self.s * chi)

    def chi(self, alpha):
        return alpha / (1 + self.s * alpha)

    def t_matrix(self, alpha):
        return linalg.solve(self.identity - alpha[:, None] * self.gamma, np.diag(alpha))

    def overwritten(self, t, damping=None):
        """T with its known block replaced. With `damping`, by a symmetric correction."""
        mismatch = self.known * (self.experimental - self.a @ t @ self.b.T)
        if damping is None:
            return t + self.a.conj().T @ mismatch @ self.b.conj()
        a, b = self.a[self.known[:, 0]], self.b[self.known[0]]
        mismatch = mismatch[: len(a), : len(b)]
        # The map C' → a(ΔT + ΔTᵀ)bᵀ as a matrix, inverted with its small eigenvalues damped.
        units = np.eye(mismatch.size).reshape(-1, *mismatch.shape)
        changes = a.conj().T @ units @ b.conj()
        images = a @ (changes + changes.transpose(0, 2, 1)) @ b.T
        values, vectors = linalg.eigh(images.reshape(mismatch.size, -1).T)
        inverse = np.where(
            values < 1,
            values * (1 + damping**2) / (values**2 + damping**2),
            1 / np.maximum(values, 1),
        )
        solved = vectors @ (inverse * (vectors.conj().T @ mismatch.ravel()))
        change = a.conj().T @ solved.reshape(mismatch.shape) @ b.conj()
        return t + change + change.T

    def diagonal(self, t, rule, radius=None, symmetric=False):
        if rule == "least-squares":
            x = self.identity + self.gamma @ t
            return np.sum(x.conj() * t, axis=1) / np.sum(np.abs(x) ** 2, axis=1)
        v = linalg.solve(self.identity + t @ self.gamma, t)
        if rule == "diagonal":
            return np.diag(v)
        weights = self.distance <= radius if rule == "step" else 1 / (self.distance + self.identity)
        return np.sum(((v + v.T) / 2 if symmetric else v) * weights, axis=1)

    def iteration(self, alpha):
        """One iteration of the paper's standard algorithm, with both of its shortcuts."""
        return self.diagonal(self.overwritten(self.t_matrix(alpha)), "least-squares")
