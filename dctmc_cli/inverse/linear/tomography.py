"""The fit of travel-time tomography, by Gauss-Newton steps that also choose their own weights.

    c₀·t = ∫n dl + the pulse's delay + the shot's own delay

ln n has a Gaussian prior, with a free mean and the covariance a²·exp(−|Δx/ℓ|). The amplitude a, the
lengths ℓ, a factor on the picks' errors and the variance of each shot's delay are those that make
the picks likeliest, by MacKay's updates (Neural Computation 4, 415 (1992)).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from dctmc_cli.acquisition.bending import (
    optical_lengths,
    path_integrals,
    quickest_paths,
    straight_paths,
)
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: The lengths of correlation that are tried, as shares of the typical ray: along the depth, and in
#: the other directions, where layers make it longer. The first steps take the first pair.
LENGTHS = (1.0, 3.0), (0.3, 0.3), (1.5, 1.5), (1.0, 10.0), (1.0, 40.0)
#: The errors of the picks follow Student's law with FREEDOM degrees of freedom.
FREEDOM = 4.0
#: A shot keeps a delay only if that is over √SPARSE + √(1 + SPARSE) standard deviations, here 3.1.
SPARSE = 2.0
#: A clock drifts, so a shot may have about DRIFT times the delay of the shot beside it.
DRIFT = 0.5
#: The picks are not taken for more than 1/SHARPEST times as sharp as they are stated to be.
SHARPEST = 0.1
#: A faint wave leaves the noise late, by one to three times its pick's error. So the error bars
#: include what a shift of every pick by LAG·its error would do.
LAG = 2.0
#: No step changes ln n by more than STRIDE.
STRIDE = 0.5


@dataclass(frozen=True, eq=False)
class Rays:
    """The picks `observed` (rays,) and their `errors`, as the lengths c₀·t. `shots` numbers each
    ray's source from 0, along the well. The index is sought on the `cells`, from `least` up."""

    starts: Array
    ends: Array
    shots: Array
    observed: Array
    errors: Array
    cells: Grid
    least: float

    @cached_property
    def lengths(self) -> Array:
        return np.linalg.norm(self.ends - self.starts, axis=1)

    @cached_property
    def delayed(self) -> sparse.csr_array:
        """Which rays have the pulse's delay, and which each shot's: (rays, 1 + shots)."""
        own = self.shots[:, None] == np.arange(self.shots.max() + 1)
        return sparse.csr_array(np.column_stack([np.ones(len(own)), own]))


def _inverse(root: Array) -> Array:
    """Of the matrix rootᵀ·root, for an upper triangular `root`."""
    upper = linalg.lapack.dpotri(root)[0]
    return upper + np.triu(upper, 1).T


@dataclass(frozen=True, eq=False)
class Correlation:
    """The prior for a = 1: its `lengths` as in LENGTHS, and its `precision` (cells, cells), which
    leaves the mean free, with the `logarithm` of the product of the other eigenvalues."""

    lengths: tuple[float, float]
    precision: Array
    logarithm: float

    @classmethod
    def of(cls, rays: Rays, lengths: tuple[float, float]) -> "Correlation":
        down, across = np.median(rays.lengths) * np.array(lengths)
        points = rays.cells.points() / [*[across] * (rays.cells.ndim - 1), down]
        root = linalg.cholesky(np.exp(-cdist(points, points)), check_finite=False)
        means = (whole := _inverse(root)).sum(axis=1)
        logarithm = -2 * np.log(np.diag(root)).sum() - np.log(means.sum())
        return cls(lengths, whole - np.outer(means, means / means.sum()), float(logarithm))


@dataclass(frozen=True, eq=False)
class Fit:
    """ln n on the cells as `logs`, with its `deviations`, and the `delays` (1 + shots,) of the
    pulse and of each shot, with their prior `variances`. The picks' errors are `noise` times those
    stated. `cost` is −2·ln(evidence), but for terms that the prior leaves alone."""

    rays: Rays
    paths: Array
    logs: Array
    deviations: Array
    delays: Array
    variances: Array
    noise: float
    correlation: Correlation
    amplitude: float = 0.1
    cost: float = np.inf

    @classmethod
    def uniform(cls, rays: Rays) -> "Fit":
        excess, zeros = rays.observed - rays.lengths, np.zeros(rays.cells.size)
        delays = np.append(np.median(excess), np.zeros(rays.shots.max() + 1))
        # With a robust noise from the outset, the few rays through a strong body would be outliers.
        noise = max(1.0, float(np.sqrt(np.mean(((excess - delays[0]) / rays.errors) ** 2))))
        variances = np.full(len(delays), (noise * np.median(rays.errors)) ** 2)
        variances[0] = rays.lengths.max() ** 2
        paths, prior = straight_paths(rays.cells, rays.starts, rays.ends), LENGTHS[0]
        return cls(rays, paths, zeros, zeros, delays, variances, noise, Correlation.of(rays, prior))

    @cached_property
    def residuals(self) -> Array:
        """(rays,), positive for a late pick."""
        taken = optical_lengths(self.rays.cells, np.exp(self.logs), self.paths)
        return self.rays.observed - taken - self.rays.delayed @ self.delays

    @property
    def scores(self) -> Array:
        """The residuals in standard deviations."""
        return self.residuals / (self.noise * self.rays.errors)

    def bent(self) -> "Fit":
        """With the rays that its image has."""
        return replace(self, paths=quickest_paths(self.rays.cells, np.exp(self.logs), self.paths))

    def stepped(self, used: Array) -> "Fit":
        """After one step on the picks of a mask (rays,), along its present rays."""
        rays, size, precision = self.rays, len(self.logs), self.correlation.precision
        scales = used * np.sqrt((FREEDOM + 1) / (FREEDOM + self.scores**2))
        scales /= self.noise * rays.errors
        along = path_integrals(rays.cells, self.paths) * np.exp(self.logs)
        rows = sparse.diags_array(scales) @ sparse.hstack([along, rays.delayed], format="csr")
        # The pulse's delay has its prior about its present value, since the clock's zero is free.
        wanted = scales * self.residuals + rows @ np.concatenate([self.logs, [0], self.delays[1:]])
        normal = (rows.T @ rows).toarray()
        # The mean of ln n has a variance of 1, in case all the rays are of one length.
        normal[:size, :size] += precision / self.amplitude**2 + 1 / size**2
        normal[size:, size:] += np.diag(1 / self.variances)
        covariance = _inverse(root := linalg.cholesky(normal, check_finite=False))
        found, spreads = covariance @ (projected := rows.T @ wanted), np.diag(covariance)
        cost = 2 * np.log(np.diag(root)).sum() + 2 * (size - 1) * np.log(self.amplitude)
        cost += wanted @ wanted - projected @ found - self.correlation.logarithm
        shifted = covariance @ (rows.T @ (scales * LAG * rays.errors))

        # How many numbers the picks determine: of the image, and of each delay.
        in_prior = np.sum(covariance[:size, :size] * precision) / self.amplitude**2
        in_image, in_delays = max(size - 1 - in_prior, 0.1), 1 - spreads[size:] / self.variances
        left = max(used.sum() - 1 - in_image - in_delays.sum(), 1.0)
        noise = self.noise * float(np.linalg.norm(wanted - rows @ found) / np.sqrt(left))
        logs, own = self.logs + (found[:size] - self.logs).clip(-STRIDE, STRIDE), found[size + 1 :]
        drifts = np.pad(DRIFT * own, 1) ** 2
        variances = np.max([own**2 / (in_delays[1:] + SPARSE), drifts[2:], drifts[:-2]], axis=0)
        return replace(
            self,
            logs=logs.clip(np.log(rays.least)),
            deviations=np.sqrt(spreads + shifted**2)[:size],
            delays=np.append(self.delays[0] + found[size], own),
            variances=np.append(self.variances[0], variances + (SHARPEST * rays.errors.min()) ** 2),
            noise=max(noise, SHARPEST),
            amplitude=float(np.sqrt(max(logs @ precision @ logs / in_image, 1e-8))),
            cost=float(cost),
        )

    def with_likeliest_lengths(self, used: Array) -> "Fit":
        """Each choice is tried with the amplitude that suits it, and with all else as it is."""

        def trial(lengths: tuple[float, float]) -> "Fit":
            # The picks mostly tell how much ln n changes with depth, which goes as a²/ℓ.
            amplitude = self.amplitude * np.sqrt(lengths[0] / self.correlation.lengths[0])
            fit = replace(self, correlation=Correlation.of(self.rays, lengths), amplitude=amplitude)
            return replace(fit, amplitude=fit.stepped(used).amplitude).stepped(used)

        return min(map(trial, LENGTHS), key=lambda fit: fit.cost)
