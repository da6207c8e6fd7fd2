"""u = e + G·χu for one incident field, by restarted GMRES (Saad and Schultz, 1986).

SciPy's has no weighted norm, and spends a product on each check of the residual. Solves here take
only a handful of products, so that one would count.
"""

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array, Map

RESTART, MOST_PRODUCTS = 30, 3000
#: A descent's rough solve gives up after so many: its step has gone astray.
ROUGH_TOLERANCE, ROUGH_PRODUCTS = 2e-3, 90
#: A node counts in the residual by its |χ| over the largest, and at least by this.
LEAST_WEIGHT = 1e-3


def total_field(green: Map, chi: Array, incident: Array, tolerance: float) -> Array:
    """u in the shape of `chi` and `incident`, to that residual relative to the latter."""
    if not (chi.any() and incident.any()):
        return incident
    size = np.abs(chi).ravel()
    weight, scale = np.maximum(size / size.max(), LEAST_WEIGHT), np.abs(incident).max()
    residual = incident.ravel() / scale

    def norm(vector: Array) -> float:
        return float(np.sqrt(np.vdot(vector, weight * vector).real))

    goal, field = tolerance * norm(residual), np.zeros_like(residual)
    basis = np.empty((RESTART + 1, len(residual)), residual.dtype)
    most = ROUGH_PRODUCTS if tolerance > ROUGH_TOLERANCE else MOST_PRODUCTS
    for _ in range(most // RESTART):
        hessenberg, right = np.zeros((RESTART + 1, RESTART), complex), np.zeros(RESTART + 1)
        right[0] = norm(residual)
        basis[0] = residual / float(right[0])
        for n in range(1, RESTART + 1):
            # The Krylov space of I − Gχ is that of Gχ, in which less cancels.
            new = green(chi * basis[n - 1].reshape(chi.shape)).ravel()
            along = (basis[:n] @ (weight * new).conj()).conj()
            new -= along @ basis[:n]
            length = norm(new)
            if not np.isfinite(length):
                raise ForwardSolveError("the field overflowed")
            np.multiply(new, 1 / (length or 1), out=basis[n])
            hessenberg[: n + 1, n - 1] = np.eye(n + 1)[n - 1] - np.append(along, length)
            mix = np.linalg.lstsq(hessenberg[: n + 1, :n], right[: n + 1])[0]
            left = right[: n + 1] - hessenberg[: n + 1, :n] @ mix
            if done := np.linalg.norm(left) <= goal:
                break
        field += mix.astype(field.dtype) @ basis[:n]
        residual = left.astype(field.dtype) @ basis[: n + 1]
        if done:
            # Adding the residual is one more Born step, for nothing, and exact at an empty node.
            return scale * (field + residual).reshape(chi.shape)
    raise ForwardSolveError(
        f"the forward solve did not converge in {most} steps: the target resonates too "
        "strongly. Check its contrast and the units, or use a smaller grid.spacing"
    )
