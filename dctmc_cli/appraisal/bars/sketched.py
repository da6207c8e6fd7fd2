"""The information where the data determine few numbers: as rows of J, at the image.

J is cut down to a few hundred seeded combinations of the pairs, which can only widen the bars.
With a `RandomField` C as the prior, the eigenvectors of J·C·Jᵀ are the modes that the data see,
and each eigenvalue is its mode's power over the noise's.
"""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, ndimage

from dctmc_cli.appraisal.bars.information import (
    KEPT,
    VOXEL_BLUR,
    Errors,
    Information,
    Posterior,
    in_place,
    local_power,
    missed_share,
    part_sizes,
    response,
    whereabouts,
)
from dctmc_cli.appraisal.bars.inpainting import inpainted, keeping_rows
from dctmc_cli.appraisal.bars.point_spread import full_width
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.bars.spectrum import CLEAR, Bands, transformed
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.singular_basis import singular_bases
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.model.parametrisation import CHI
from dctmc_cli.model.polarizability import polarizability_slope
from dctmc_cli.model.resampling import from_lattice
from dctmc_cli.numerics import AntennaFields, Array, Map
from dctmc_cli.numerics.linalg import orthonormal_rows, row_gram
from dctmc_cli.problem.problem import ROUGH, Problem
from dctmc_cli.problem.rows import leading_rows

#: There are at most min(COMBINATIONS, √(WORK/voxels)/2) combinations; WORK is in multiply-adds.
COMBINATIONS, WORK = 500, 6e9
#: For an absorbing image, each combination takes SKETCH_BYTES·voxels bytes, with all its copies.
SKETCH_BYTES = 256
#: A side with more transducers is thinned to these, each counting for more.
TRANSDUCERS = 200
#: The fields of at most MODES modes of a side are carried through the image.
MODES = 80
#: Smaller relative errors than this would be lost in the round-off of the posterior.
LEAST_ERROR = 1e-5
#: A mode with less than this power, over the noise's, changes no variance by as much.
FAINTEST = 1e-3
#: The spectrum of the errors is the mean over DRAWS random draws of them.
DRAWS = 8
#: The point-spread function is worked out at LATTICE points along each axis.
LATTICE = 5


def combination_count(voxels: int) -> float:
    """For all the frequencies together."""
    return float(min(COMBINATIONS, np.sqrt(WORK / voxels) / 2, 0.6 * voxels + 10))


def _combinations(
    frequency: FrequencyData, chi: Array, level: float, count: int, slope: Array | None
) -> Array:
    """Rows (r, N) of J for combinations of the measured pairs with independent errors of size 1.

    A loss that compares Re(slope·Φ) alone has real combinations, and only the rows' real parts.
    """
    random = np.random.default_rng(0)
    detectors, sources = (
        np.sort(random.permutation(n)[:TRANSDUCERS]) for n in frequency.mask.shape
    )
    sources = detectors if frequency.monostatic else sources
    matrices = frequency.operator.subset(sources, None, detectors).matrices()
    sides = singular_bases(matrices, np.arange(len(chi)), LEAST_ERROR, MODES)
    mask = frequency.mask[np.ix_(detectors, sources)]
    fields = [side.rows for side in sides[: 2 - frequency.monostatic]]
    # Without a solution, the incident fields still say roughly what is seen.
    with suppress(ForwardSolveError):
        for rows in fields:
            matrices.add_scattered(chi, rows, ROUGH)
    scale = sides[0].scale * sides[1].scale / frequency.rms / level
    scale *= np.sqrt(frequency.count / (mask.sum() or 1))
    mixes, floor = [], min(1, np.sqrt(30 * level / np.sqrt(frequency.count)))
    for side in sides:
        # Strong modes stand far above the noise anyway, so the weak ones get more of the weight.
        weights = np.hypot(side.sigma, floor) ** -0.75
        mix = random.standard_normal((count, 2 * len(weights))).view(complex) * weights
        mixes.append(mix / np.linalg.norm(mix, axis=1, keepdims=True))
    if mask.all() and slope is None and frequency.weights is None:
        noise = (mixes[0] @ mixes[0].conj().T) * (mixes[1] @ mixes[1].conj().T)
        rows = mixes[0] @ fields[0]
        for block in voxel_blocks(np.arange(len(chi)), count):
            rows[:, block] *= mixes[1] @ fields[-1][:, block]
    else:
        left, right = (np.ascontiguousarray(side.basis) for side in sides)
        pairs = (mixes[0] @ left.conj().T)[:, :, None] * (mixes[1] @ right.conj().T)[:, None]
        pairs *= mask
        if slope is None:
            noise = row_gram(pairs.reshape(count, -1)).conj().T
            pairs *= frequency.weighting[np.ix_(detectors, sources)]
        else:
            slope = slope[np.ix_(detectors, sources)]
            weights = np.real(pairs * np.sign(slope).conj())
            noise, pairs = row_gram(weights.reshape(count, -1) + 0j), weights * slope
        rows = np.array(
            [np.einsum("mn,mn->n", left.T @ p @ right @ fields[-1], fields[0]) for p in pairs]
        )
    rows *= scale * polarizability_slope(chi, frequency.matrices.self_term)
    factor = linalg.cholesky(noise + 1e-6 * np.eye(count), lower=True, check_finite=False)
    return linalg.blas.ztrsm(1, factor, rows.T, side=1, lower=1, trans_a=1, overwrite_b=1).T


def _antenna_fields(frequency: FrequencyData, model: Model) -> AntennaFields:
    try:
        return frequency.quick.antenna_fields(model, ROUGH)
    except ForwardSolveError:
        # Without a solution, the incident fields still say roughly what is seen.
        return frequency.quick.antenna_fields(model.mapped(np.zeros_like), ROUGH)


@dataclass(frozen=True, eq=False)
class Modes:
    """From the strongest: rows (r, parts, …) with a noise of 1; C times those is factor·spread.

    The rows are the `mixes` (r, m) of the `sketch` (m, parts, …). Like the scaled spread they are
    never stored, since on a large grid each such array takes hundreds of megabytes. Their `powers`
    (r,) are row·C·row. `sizes` (parts, 1, …) are C's standard deviations.
    """

    sketch: Array
    mixes: Array
    spread: Array
    powers: Array
    sizes: Array
    factor: float = 1.0

    @property
    def clear(self) -> int:
        """The count of those that the image follows."""
        return max(1, int(np.sum(self.powers > CLEAR)))

    def scaled(self, factor: float) -> "Modes":
        """For C times that factor."""
        powers, sizes = factor * self.powers, factor**0.5 * self.sizes
        return replace(self, powers=powers, sizes=sizes, factor=factor * self.factor)

    def rows(self, count: int) -> Array:
        """Those of the `count` strongest modes."""
        return np.tensordot(self.mixes[:count], self.sketch, 1)

    def of(self, image: Array) -> Array:
        return self.mixes @ np.tensordot(self.sketch, image, image.ndim)

    def image(self, coefficients: Array) -> Array:
        """The likeliest one (…, parts, …) with those products (…, r) with the rows."""
        return np.tensordot(self.factor * coefficients / self.powers, self.spread, 1)

    def squares(self, weights: Array, blur: Map = np.asarray) -> Array:
        """Σ weight·(blur·C·row)²/power (parts, …): each mode's part of C's diagonal, weighted."""
        weights, total = self.factor**2 * weights / self.powers, np.zeros(self.spread.shape[1:])
        for block in voxel_blocks(np.arange(len(weights)), total.size):
            spread = blur(self.spread[block[0] : block[-1] + 1])
            total += np.einsum("r,r...,r...->...", weights[block], spread, spread)
        return total


def wave_rows(
    problem: Problem, model: Model, errors: list[float], slopes: list[Array | None]
) -> Array:
    """J (r, parts, …) at a model, for data with independent `errors`, relative to each frequency's
    RMS. `slopes` are those of a loss that compares one real part of each entry."""
    frequencies, chi = problem.frequencies, model.chi
    total = combination_count(len(chi))
    blocks, parts = [], 1 if problem.unknowns.constraint.real else 2
    for frequency, error, slope in zip(frequencies, errors, slopes, strict=True):
        count = min(max(8, int(total / len(frequencies))), frequency.count)
        if problem.operator.has_matrices:
            rows = _combinations(frequency, chi, error, count, slope)
        else:
            fields = _antenna_fields(frequency, model)
            weights = frequency.weighting / (error * frequency.rms)
            leading = leading_rows(frequency, fields, weights, count, False)
            rows = leading.jacobian.astype(complex)
        # The real and the imaginary part each have half of the noise's variance.
        rows *= np.sqrt(2) * problem.unknowns.free[: len(chi)]
        blocks.append(np.stack([rows.real, -rows.imag][:parts], axis=1))
        if slope is None:
            blocks.append(np.stack([rows.imag, rows.real][:parts], axis=1))
    rows = np.concatenate(blocks).reshape(-1, parts, *problem.grid.shape)
    by_unknown = problem.unknowns.slope(model.expressed_in(CHI), "chi")
    rows[:, 0] *= np.broadcast_to(by_unknown, chi.shape).reshape(problem.grid.shape)
    return rows


def _zero_sum_spectrum(change: Array) -> Array:
    """(bands,), with the mean square of a `change` (…) that keeps each body's integral.

    `covariance` multiplies a field of this spectrum by the bars, which spreads its long waves to
    K = 0. The weight |K| offsets that, so that a region around the whole body feels little of it.
    """
    bands = Bands(change.shape)
    spectrum = bands.sums(bands.lengths * np.abs(transformed(change, change.ndim)) ** 2)
    return spectrum * np.mean(change**2) / (spectrum.sum() or 1)


class Sketched:
    """For `rows` (r, parts, …) of J whose data have a noise of 1.

    The widths are those of the `far_field`, if the grid is wide enough to have one.
    """

    def __init__(self, grid: Grid, rows: Array, far_field: Information | None) -> None:
        self.grid, self._rows, self._far_field = grid, rows, far_field
        self._known: dict[object, Modes] = {}

    def missing_cone(self) -> float:
        return 0.0

    def _modes(self, prior: RandomField, shares: tuple[float, ...] = ()) -> Modes:
        """Part n has shares[n]·the prior's amplitude; by default each share is 1."""
        shares = shares or (1.0,) * self._rows.shape[1]
        if (key := (prior.length, shares)) not in self._known:
            sizes, rows = np.reshape(shares, (-1, *[1] * self.grid.ndim)), self._rows
            spread, count = prior.correlated(rows), len(rows)
            spread *= sizes**2
            powers, mixes = linalg.eigh(
                rows.reshape(count, -1) @ spread.reshape(count, -1).T, driver="evd"
            )
            useful = powers >= min(
                max(FAINTEST / prior.amplitude**2, 1e-14 * powers[-1]), powers[-1]
            )
            mixes = mixes[:, useful].T[::-1].copy()
            spread = np.tensordot(mixes, spread, 1)
            self._known[key] = Modes(rows, mixes, spread, powers[useful][::-1], sizes)
        return self._known[key].scaled(prior.amplitude**2)

    def posterior(self, prior: RandomField) -> Posterior:
        """C − CJᵀ(JCJᵀ + 1)⁻¹JC."""
        modes = self._modes(prior)
        learnt = modes.powers / (1 + modes.powers)
        variance = prior.amplitude**2
        left = (
            variance - modes.squares(learnt)[0].ravel(),
            variance * prior.broad_variance() - modes.squares(learnt, prior.blurred)[0].ravel(),
        )
        voxels, broad = (np.sqrt(np.maximum(part, 1e-12 * variance)) for part in left)
        return Posterior(voxels, broad, float(learnt.sum()))

    def _widths(self, modes: Modes) -> Array:
        """Of the projection on the modes that the image follows: a point is white, unlike C."""
        shape, table, passed = self.grid.shape, [], response(modes.powers, modes.powers)
        rows = modes.rows(max(1, int(np.sum(passed > FAINTEST**0.5))))
        basis = orthonormal_rows(rows.reshape(len(rows), -1)).reshape(rows.shape)[:, 0]
        steps = [((np.arange(LATTICE) + 0.5) * n / LATTICE).astype(int) for n in shape]
        for point in itertools.product(*steps):
            seen, row = passed[: len(basis)] * basis[(slice(None), *point)], []
            for axis, place in enumerate(point):
                line: Any = (slice(None), *point[:axis], slice(None), *point[axis + 1 :])
                profile = seen @ basis[line]
                row.append(full_width(profile[place:], profile[place::-1], shape[axis]))
            table.append(row)
        lattices = np.log(table).T.reshape(-1, *[LATTICE] * len(shape))
        return np.exp([from_lattice(lattice, shape) for lattice in lattices])

    def widths(self, prior: RandomField) -> Array:
        return (
            self._far_field.widths(prior) if self._far_field else self._widths(self._modes(prior))
        )

    def _spectra(self, modes: Modes, prior: RandomField, passed: Array, share: float) -> Array:
        """(parts, bands), from draws of the specimen's unpredictable part and of the noise."""
        random, bands = np.random.default_rng(0), Bands(self.grid.shape)
        drawn = prior.drawn(random.standard_normal((DRAWS, *modes.sketch.shape[1:])))
        drawn *= np.sqrt(share) * modes.sizes
        data = [modes.of(image) + random.standard_normal(len(passed)) for image in drawn]
        errors = transformed(drawn - modes.image(passed * data), self.grid.ndim)
        return np.array([bands.sums(power) for power in np.mean(np.abs(errors) ** 2, axis=0)])

    def _missed_share(self, modes: Modes, image: Array, sizes: Array) -> tuple[float, Array]:
        """Of the unmeasured modes' power; and the images that show where that power may be.

        There are two tests. One drops the weakest clear modes, and is too hard for an image that
        rests on them. The other turns the image and drops none, and is too easy, since the image
        lacks the detail that was never measured. Their geometric mean is taken.
        """
        ranks, clear = np.arange(len(modes.powers)), modes.clear
        kept = max(1, int(KEPT**self.grid.ndim * clear))

        def missed(original: Array, count: int) -> Array:
            solve = keeping_rows(original / sizes, sizes * modes.rows(count))
            return original - sizes * inpainted(original / sizes, solve)

        miss = missed(image, kept)
        tests = (modes.of(miss) ** 2 / modes.powers)[kept:clear]
        turned = np.array(
            [from_lattice(part, self.grid.shape) for part in np.moveaxis(image, 1, -1)]
        )
        unmeasured = np.sum(modes.sizes**2 - modes.squares(1.0 * (ranks < clear)))
        easy = np.sum(missed(turned, clear) ** 2) / max(unmeasured, 1e-300)
        detail = image - modes.image(modes.of(image) * (ranks < kept))
        hard = missed_share(tests.sum(), len(tests))
        return float(np.sqrt(hard * easy)), whereabouts(miss, detail, image)

    def _envelope(self, where: Array, image: Array, widths: Array) -> Array:
        """The unmeasured detail's power (parts, …) over its mean, from the signs `where` it is."""
        # A wave places its power to within a radian, and its period is about two widths.
        blur = max(float(np.median(widths)) / np.pi, VOXEL_BLUR)
        return ndimage.gaussian_filter(where, (0, *[blur] * self.grid.ndim))

    def _resized(self, image: Array, modes: Modes, share: float) -> Array:
        """The change (parts, …) to bodies of other sizes that fit too. Waves tell a body's size."""
        return np.zeros(image.shape)

    def errors(self, image: Array, prior: RandomField) -> Errors:
        sizes = part_sizes(image)
        modes = self._modes(prior, tuple((sizes / sizes.max()).ravel()))
        # The prior's size is the one that gives the clear modes their power in the image.
        modes = modes.scaled(float(np.mean((modes.of(image) ** 2 / modes.powers)[: modes.clear])))
        share, where = self._missed_share(modes, image, sizes)
        passed = response(modes.powers, share * modes.powers)
        bias = share * np.maximum(modes.sizes**2 - modes.squares(1 - (1 - passed) ** 2), 0)
        noise = modes.squares(passed**2 / modes.powers)
        widths = self._far_field.widths(prior) if self._far_field else self._widths(modes)
        envelope = self._envelope(where, image, widths)
        variances = in_place(bias, noise, share * modes.sizes**2, envelope)
        learnt = response(modes.powers, modes.powers)
        broad = prior.broad_variance().reshape(self.grid.shape) * modes.sizes**2
        blind = 1 - modes.squares(learnt) / modes.sizes**2
        blind *= 1 - modes.squares(learnt, prior.blurred) / broad
        spectra = self._spectra(modes, prior, passed, share)
        if (resized := self._resized(image, modes, share)).any():
            variances += local_power(resized)
            spectra += [_zero_sum_spectrum(part) for part in resized]
        held = modes.image(learnt * modes.of(image))
        return Errors(variances, spectra, np.clip(blind, 0, 1), held, widths)
