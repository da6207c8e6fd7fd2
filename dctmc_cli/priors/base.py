"""The interface between a prior and the optimisers.

A prior is a functional P(x) = f(Kx) of real images x (parts, …), where K is linear. The optimisers
need its value and the proximal map of f. They weight it by 2ε/P(x) at the image in hand (see
`descent/schedule.py`), so no prior has a unit or a weight of its own.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.differences import gradient, gradient_transpose
from dctmc_cli.priors.faces import Faces
from dctmc_cli.priors.majorisers import Penalty

#: The proximal map of a 1-norm shortens its argument by SHRINKAGE·height(image).
SHRINKAGE = 0.07


def height(image: Array) -> float:
    """√(Σx⁴/Σx²): the typical size of the values where the image is not empty."""
    xp = namespace(image)
    squares = xp.reshape(image, (-1,)) ** 2
    return float(xp.sqrt((squares @ squares) / (xp.sum(squares) or 1)))


@dataclass(frozen=True)
class Prior:
    """A subclass gives `value` and `prox`. The other methods suit any norm of the image itself.

    A kink of f may be rounded off within `corner`, in the image's unit. A descent lowers that
    from step to step.
    """

    corner: float = 0.0

    #: The factor on γσ² in the weight. MacKay's evidence rule gives 0.5 for a Gaussian prior.
    noise_weight: ClassVar[float] = 0.5
    #: Whether K is the gradient, so that KᵀK = −Δ. Otherwise K is the identity.
    on_gradient: ClassVar[bool] = False
    #: Whether it gives a `penalty`, without which there are no steps on matrices.
    has_penalty: ClassVar[bool] = False
    #: The most rounds of ADMM that one step may spend on it.
    most_rounds: ClassVar[int] = 80

    def value(self, image: Array) -> float | None:
        """P(x), or None if only the proximal map is known."""
        raise NotImplementedError

    def prox(self, values: Array, step: float) -> Array:
        """The u with the least step·f(u) + ½‖u − values‖², for `values` in the shape of Kx."""
        raise NotImplementedError

    def subgradient(self, values: Array, step: float) -> Array:
        """That of f at prox(values), by Moreau's identity."""
        return (values - self.prox(values, step)) / float(step)

    def reflected(
        self, image: Array, dual: Array | None, step: float, periodic: bool = False
    ) -> tuple[Array, Array]:
        """Its part in a round of ADMM: Kᵀ(v − 2·step·p), and the subgradient p at prox(v).

        v = Kx + step·dual, where the `dual` is the previous round's p.
        """
        xp, step = namespace(image), float(step)
        values = gradient(image, periodic) if self.on_gradient else xp.asarray(image, copy=True)
        if dual is not None:
            values += step * dual
        dual = self.subgradient(values, step)
        values -= 2 * step * dual
        return gradient_transpose(values, periodic) if self.on_gradient else values, dual

    def step(self, image: Array) -> float:
        """The step of the proximal map with which ADMM converges quickly near this image."""
        return SHRINKAGE * height(image)

    def size(self, image: Array, degrees: float) -> float:
        """What the weight is divided by, or 0 if the prior is not to act. `degrees` is γ."""
        return self.value(image) or 0.0

    def stiffness(self, image: Array) -> float:
        """The c for which c·‖Kx‖² holds most voxels about as firmly as P does, near this image."""
        return 1 / (2 * self.step(image))

    def penalty(self, faces: Faces, chi: Array) -> Penalty | None:
        """The same prior for steps on matrices, from χ (n,) on the voxels of the `faces`."""
        raise NotImplementedError


class Flat(Prior):
    """No prior."""

    has_penalty = True

    def value(self, image: Array) -> float:
        return 0.0

    def penalty(self, faces: Faces, chi: Array) -> None:
        return None


def rounded(prior: Prior, image: Array, corner: float) -> Prior:
    """With its kinks rounded off within corner·max|image|."""
    return replace(prior, corner=corner * float(np.abs(image).max()))


def penalty_at(prior: Prior, faces: Faces, chi: Array, corner: float) -> Penalty | None:
    """For a step on matrices from χ (n,). An empty image gives a prior no scale, and has none."""
    return rounded(prior, chi, corner).penalty(faces, chi) if chi.any() else None
