"""Tikhonov's prior, P(x) = ‖x‖²."""

from scipy import sparse

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.faces import Faces
from dctmc_cli.priors.majorisers import Quadratic


class Tikhonov(Prior):
    has_penalty = True

    def value(self, image: Array) -> float:
        return float(namespace(image).linalg.vector_norm(image)) ** 2

    def prox(self, values: Array, step: float) -> Array:
        return values / (1 + 2 * float(step))

    def step(self, image: Array) -> float:
        """With this step ADMM ties its copy as firmly as P holds it, and is exact in one round."""
        return 0.5

    def penalty(self, faces: Faces, chi: Array) -> Quadratic:
        return Quadratic(sparse.eye_array(len(chi), format="csr"), chi)
