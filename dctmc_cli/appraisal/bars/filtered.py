"""The information where the grid is many wavelengths wide: around each voxel, JᴴJ is a filter."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.bars.band_limits import missed_shares, with_long_waves, without_tails
from dctmc_cli.appraisal.bars.information import VOXEL_BLUR, Errors, Posterior, in_place, response
from dctmc_cli.appraisal.bars.point_spread import full_width
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.bars.spectrum import CLEAR, Bands, continued_power, restored, transformed
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.numerics.smoothing import smoothed
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.hessian.born import LocalFilter
from dctmc_cli.problem.problem import Problem


def _alone(gains: Array, powers: Array) -> Array:
    """Each part's gain (parts, …) once the others, of those `powers`, may take up the data.

    It is the Schur complement of the matrix `gains` (parts, parts, …), or else the gain itself.
    """
    if len(gains) == 1:
        return np.broadcast_to(gains[0], powers.shape)
    sizes = np.sqrt(powers)
    scaled = np.moveaxis(gains * sizes * sizes[:, None], (0, 1), (-2, -1)) + np.eye(len(gains))
    left = np.moveaxis(np.diagonal(np.linalg.inv(scaled), axis1=-2, axis2=-1), -1, 0)
    return np.maximum(1 / left - 1, 0) / powers


def _filled(image: Array) -> float:
    """The fraction of the grid that a uniform body of the same moments would fill."""
    energy = smoothed(np.sum(image**2, axis=0), VOXEL_BLUR)
    return float(np.sum(energy) ** 2 / np.vdot(energy, energy) / energy.size)


def _in_band(envelope: Array, bias: Array, noise: Array, unseen: Array, level: float) -> Array:
    """One band's variance. The share of the shots that is `unseen` leaves all of its `level`."""
    xp = namespace(envelope)
    envelope = xp.astype(xp.clip(envelope, 0.0, None), xp.float64)
    return in_place(bias + unseen * level, noise, level, envelope)


class Filtered:
    """For data with independent `errors`, relative to each frequency's RMS."""

    def __init__(self, problem: Problem, errors: list[float]) -> None:
        # The real and the imaginary part each have half of the noise's variance.
        weights = [2 / (e * f.rms) ** 2 for f, e in zip(problem.frequencies, errors, strict=True)]
        self.hessian, self.grid = approximate_hessian(problem, weights), problem.grid
        self.bands, self._parts = Bands(self.grid.shape), problem.unknowns.parts
        self._precision, self._device = max(1 / errors[0], 1), problem.operator.device

    @property
    def _reach(self) -> float:
        """How far below the least |K|·h that they measure the data still say something.

        A shape of width D has about exp(−K·D) of its power beyond K, or more.
        So data with a relative error ε reach 2·ln(1/ε)/D further.
        """
        return float(2 * np.log(self._precision) / min(self.grid.shape))

    @cached_property
    def _lacking(self) -> Array:
        """The |K|·h at each voxel under which the data say nothing."""
        return np.maximum(self.hessian.least_wave - self._reach, 0)

    @cached_property
    def _filters(self) -> list[LocalFilter]:
        def around(point: Array) -> LocalFilter:
            own = self.hessian.around(point)
            if not self.hessian.has_tails:
                return own
            return replace(own, gains=own.gains * without_tails(own.gains[0, 0], self.bands))

        # The first works out what all the others share.
        first, *others = self.hessian.lattice
        return [around(first), *threaded_map(around, others)]

    def _on_grid(self, table: Array, device: Device = HOST) -> Iterator[Array]:
        """Each column of positive values (lattice, ·), which may span decades."""
        for column in np.maximum(table, 1e-300).T:
            if self.hessian.uniform:
                yield self.hessian.on_grid(device.put(column))
            else:
                yield device.xp.exp(self.hessian.on_grid(device.put(np.log(column))))

    def missing_cone(self) -> float:
        return self.hessian.missing_cone() if self.hessian.uniform else 0.0

    def posterior(self, prior: RandomField) -> Posterior:
        """The mean over K of 1/(1/S + JᴴJ) around each voxel, with S the prior's spectrum."""
        (spectrum, bell), sums = prior.spectra(), self.bands.sums

        def means(local: LocalFilter) -> list[float]:
            gains = _alone(local.gains, np.broadcast_to(spectrum, (self._parts, *spectrum.shape)))
            left = spectrum / (1 + spectrum * gains[0])
            return [sums(part).sum() for part in (left, bell * left, 1 - left / spectrum)]

        table = threaded_map(means, self._filters)
        voxels, broad, determined = (part.ravel() for part in self._on_grid(np.array(table)))
        lacking, whole = prior.long_waves(self._lacking), prior.amplitude**2
        voxels = np.minimum(voxels + whole * np.ravel(lacking[0]), whole)
        broad = broad + whole * np.ravel(lacking[1])
        return Posterior(np.sqrt(voxels), np.sqrt(broad), float(determined.sum()))

    def _profile_widths(self, passed: Array) -> list[float]:
        passed = with_long_waves(passed.astype(np.float32), self.grid.shape)
        spread, widths = restored(passed, self.grid.shape), []
        for axis, count in enumerate(self.grid.shape):
            profile = np.moveaxis(spread, axis, -1)[(0,) * (self.grid.ndim - 1)][: count // 2 + 1]
            widths.append(full_width(profile, profile, count))
        return widths

    def _widths(self, table: list[list[float]]) -> Array:
        longest = np.reshape(self.grid.shape, (-1, *[1] * self.grid.ndim))
        return np.where(self.hessian.visible > 0, [*self._on_grid(np.array(table))], longest)

    def widths(self, prior: RandomField) -> Array:
        spectrum = prior.spectra()[0]
        powers = np.broadcast_to(spectrum, (self._parts, *spectrum.shape))
        signals = (spectrum * _alone(local.gains, powers)[0] for local in self._filters)
        covered = (np.minimum(local.coverage, 1) for local in self._filters)
        passed = (c * response(s, s) for s, c in zip(signals, covered, strict=True))
        return self._widths([*map(self._profile_widths, passed)])

    def _powers(self, image: Array) -> tuple[Array, Array]:
        """The specimen's power (parts, …), and the wavevectors that the data hold at its centre."""
        grid, bands, energy = self.grid, self.bands, np.sum(image**2, axis=0)
        offset = np.array(ndimage.center_of_mass(energy)) - (np.array(grid.shape) - 1) / 2
        away = np.linalg.norm(self.hessian.lattice - grid.center - grid.steps * offset, axis=1)
        local = self._filters[np.argmin(away)]
        gains = local.gains
        power = np.abs(transformed(image, grid.ndim)) ** 2
        voxels = _filled(image) * grid.size

        def continued(part_gains: Array) -> Array:
            pairs = zip(power, part_gains, strict=True)
            return np.array([continued_power(bands, *pair, voxels) for pair in pairs])

        powers = continued(np.broadcast_to(np.einsum("pp...->p...", gains), power.shape))
        powers = continued(_alone(gains, powers)) if len(gains) > 1 else powers
        # Beyond the band the image is the prior's own work, and so could not test it.
        return powers, (powers * _alone(gains, powers) > CLEAR) & local.band

    def _hollowness(self, image: Array, prior: RandomField) -> Array | float:
        """The power (…) of the long waves that have faded from the first part, over its mean power.

        An edge is as high in every octave. So each one that has faded, down to the grid's own size,
        may add as much as the image's longest waves have, anywhere between its edges.
        """
        if (least := min(term.fading_wave for term in self.hessian.terms)) <= self._reach:
            return 0.0
        octaves = np.log2(1 + least * min(self.grid.shape) / np.pi)
        longest = smoothed(image[0], min(1 / least, prior.length) / 2)
        spread = smoothed(longest**2, max(prior.length / 2, min(1 / least, prior.length)))
        return (2 * octaves) ** 2 * spread / np.mean(image[0] ** 2)

    def errors(self, image: Array, prior: RandomField) -> Errors:
        bands, hessian, (powers, seen) = self.bands, self.hessian, self._powers(image)
        shares, where = missed_shares(bands, image, powers, seen, self._device)
        unpredictable, filled = shares * powers, _filled(image)

        def around(local: LocalFilter) -> tuple[list[Array], list[Array], list[Any], list[float]]:
            # A compact specimen has fewer independent modes than the grid, and needs fewer data.
            covered = np.minimum(local.coverage / filled, 1)
            gains = _alone(local.gains, powers) / np.maximum(covered, 1e-9)
            passed = response(powers * gains, unpredictable * gains)
            bias = unpredictable * (1 - covered * (1 - (1 - passed) ** 2))
            noise = covered * passed**2 / np.maximum(gains, 1e-300)
            learnt = covered * response(powers * gains, powers * gains)
            # An edge has power in every octave, and escapes only if it does so in all of them.
            escape = [np.prod(bands.means(1 - part)[bands.shares > 0][::2]) for part in learnt]
            return (
                [*map(bands.sums, bias)],
                [*map(bands.sums, noise)],
                escape,
                self._profile_widths(learnt[0]),
            )

        biases, noises, escapes, widths = map(
            list, zip(*threaded_map(around, self._filters), strict=True)
        )
        device, xp, spectra = self._device, self._device.xp, np.zeros((len(image), bands.count))
        variances, unseen = (
            device.zeros(image.shape, float),
            device.put(np.asarray(1 - hessian.visible), float),
        )
        for part, own in enumerate(where):
            where_spectrum = transformed(device.put(own, np.float32), self.grid.ndim)
            levels = bands.sums(unpredictable[part]).tolist()
            tables = (self._on_grid(np.array(table)[:, part], device) for table in (biases, noises))
            for band, (bias, noise) in enumerate(zip(*tables, strict=True)):
                # A wave places its power to within a radian.
                blur = max(1 / bands.centres[band], VOXEL_BLUR)
                envelope = bands.blurred(where_spectrum, blur)
                variance = pointwise(_in_band, envelope, bias, noise, unseen, levels[band])
                variances[part, ...] += variance
                spectra[part, band] = float(xp.mean(variance))
        blind = np.where(hessian.visible > 0, [*self._on_grid(np.array(escapes))], 1)
        blind = np.maximum(blind, prior.long_waves(self._lacking)[0])
        blind[0] = np.maximum(blind[0], self._hollowness(image, prior))
        held = restored(seen * transformed(image, self.grid.ndim), bands.shape)
        return Errors(fetched(variances), spectra, blind, held, self._widths(widths))
