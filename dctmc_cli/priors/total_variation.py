"""Total variation, P(x) = Σ √(|∇x|² + corner²) − corner, in which the parts share their edges."""

import numpy as np

from dctmc_cli.numerics import COMPILED_POINTS, Array, namespace
from dctmc_cli.numerics.arrays import fetched, flat
from dctmc_cli.numerics.differences import jump_lengths, lengths
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.faces import Faces
from dctmc_cli.priors.majorisers import ONE_VOXEL, SHARP_CORNER, SPARSE_NOISE_WEIGHT, Variation

#: The median of the jumps is taken over at most SAMPLED_VOXELS, which give it as well as all do.
SAMPLED_VOXELS = 100_000


class TotalVariation(Prior):
    noise_weight = SPARSE_NOISE_WEIGHT
    on_gradient = has_penalty = True

    def value(self, image: Array) -> float:
        xp, jumps, corner = namespace(image), jump_lengths(image), float(self.corner)
        return float(xp.sum(xp.hypot(jumps, corner) - corner if corner else jumps))

    def size(self, image: Array, degrees: float) -> float:
        return self.value(image) + ONE_VOXEL * float(namespace(image).max(abs(image)))

    def prox(self, values: Array, step: float) -> Array:
        return values - float(step) * self.subgradient(values, step)

    def subgradient(self, values: Array, step: float) -> Array:
        """For gradients (ndim, parts, …). The proximal map shortens each, but does not turn it."""
        xp, wanted, step = namespace(values), lengths(values), float(step)
        if not self.corner:
            return values / xp.clip(wanted, step, None)
        # Two Newton steps gain nothing from double precision. The result has that of the `values`.
        wanted = xp.astype(wanted, xp.float32) / step
        corner, length = float(self.corner / step) ** 2, xp.clip(wanted - 1, 0.0, None)
        for _ in range(2):
            # Newton's method, from below, on ℓ + ℓ/√(ℓ² + corner²) = wanted.
            slope = 1 / xp.sqrt(length**2 + corner)
            length += (wanted - length * (1 + slope)) / (1 + corner * slope * slope**2)
        return values * ((1 - length / xp.clip(wanted, 1e-30, None)) / step)

    def reflected(
        self, image: Array, dual: Array | None, step: float, periodic: bool = False
    ) -> tuple[Array, Array]:
        if not isinstance(dual, np.ndarray) or dual.size < COMPILED_POINTS:
            return super().reflected(image, dual, step, periodic)
        from dctmc_cli.numerics.compiled.variation import reflected

        return reflected(image, dual, step, self.corner, periodic)

    def stiffness(self, image: Array) -> float:
        """The median weight of a jump in the quadratic that touches P from above."""
        jumps = flat(jump_lengths(image))
        median = np.median(fetched(jumps[:: jumps.shape[0] // SAMPLED_VOXELS + 1]))
        corner = self.corner or SHARP_CORNER * float(namespace(image).max(abs(image)))
        return 1 / (2 * float(np.hypot(median, corner)))

    def penalty(self, faces: Faces, chi: Array) -> Variation:
        return Variation(*faces.gradients, chi, self.corner)
