"""u = e + G·χu for a batch of incident fields e, by restarted GMRES (Saad and Schultz, 1986).

SciPy's has no weighted norm, and spends a product on each check of the residual. Solves here take
only a handful of products, so that one would count.
"""

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array, Map, namespace
from dctmc_cli.numerics.linalg import divisor, weighted_norms

RESTART, MOST_PRODUCTS = 30, 3000
#: A solve with a tolerance over ROUGH_TOLERANCE gives up after ROUGH_PRODUCTS: the descent's step
#: has gone astray.
ROUGH_TOLERANCE, ROUGH_PRODUCTS = 2e-3, 90
#: A node's weight in the residual is max(|χ|/max|χ|, LEAST_WEIGHT).
LEAST_WEIGHT = 1e-3


@np.errstate(over="ignore", invalid="ignore")
def total_field(green: Map, chi: Array, incident: Array, tolerance: float) -> Array:
    """u (shots, …) for `incident` (shots, …) and `chi` (…), each shot to that relative residual.

    A shot that has converged takes no further step, so its field does not depend on the batch.
    """
    xp, shots = namespace(incident), incident.shape[0]
    like = {"dtype": incident.dtype, "device": incident.device}
    size, residual = xp.reshape(xp.abs(chi), (-1,)), xp.reshape(incident, (shots, -1))
    largest = xp.max(size, keepdims=True)
    weight = xp.asarray(xp.maximum(size / divisor(largest), LEAST_WEIGHT), **like)
    scale = divisor(xp.max(xp.abs(residual), axis=1, keepdims=True))
    residual, field = residual * xp.asarray(1 / scale, **like), xp.zeros_like(residual)
    start = weighted_norms(residual, weight)
    goal, going = tolerance * start, (start != 0) & (largest != 0)
    basis = xp.empty((shots, RESTART + 1, residual.shape[1]), **like)
    products, most = 0, ROUGH_PRODUCTS if tolerance > ROUGH_TOLERANCE else MOST_PRODUCTS
    while xp.any(going):
        if products >= most:
            raise ForwardSolveError(
                f"the forward solve did not converge in {most} steps: the target resonates too "
                "strongly. Check its contrast and the units, or use a smaller grid.spacing"
            )
        start = weighted_norms(residual, weight) if products else start
        basis[:, 0, :] = residual * xp.asarray(1 / divisor(start[:, None]), **like)
        hessenberg, unit = xp.zeros((shots, RESTART + 1, RESTART), **like), xp.eye(RESTART, **like)
        # A unit vector normal to the Hessenberg's columns. The least residual is start·|normal₀|.
        normal = xp.ones((shots, 1), **like)
        for n in range(1, RESTART + 1):
            # The Krylov space of I − Gχ is that of Gχ, in which less cancels.
            new = green(chi * xp.reshape(basis[:, n - 1, :], incident.shape))
            new = xp.reshape(new, (shots, -1))
            along = xp.conj(basis[:, :n, :] @ xp.conj(weight * new)[:, :, None])
            new -= (along.mT @ basis[:, :n, :])[:, 0, :]
            length, column = weighted_norms(new, weight)[:, None], unit[n - 1, :n] - along[:, :, 0]
            new *= xp.asarray(1 / divisor(length), **like)
            basis[:, n, :] = new
            entries = xp.concat([column, -length], axis=1)
            hessenberg[:, : n + 1, n - 1] = xp.where(going[:, None], entries, 0)
            normal = xp.concat([length * normal, xp.vecdot(column, normal)[:, None]], axis=1)
            normal /= xp.linalg.vector_norm(normal, axis=1, keepdims=True)
            going &= start * xp.abs(normal[:, 0]) > goal
            if not xp.any(going):
                break
        matrix, products = hessenberg[:, : n + 1, :n], products + n
        if not xp.all(xp.isfinite(matrix)):
            raise ForwardSolveError("the field overflowed")
        mix = start[:, None, None] * xp.linalg.pinv(matrix, rtol=None)[:, :, :1]
        left = -(matrix @ mix)
        left[:, 0, 0] += start
        field += (mix.mT @ basis[:, :n, :])[:, 0, :]
        residual = (left.mT @ basis[:, : n + 1, :])[:, 0, :]
    # Adding the residual is one more Born step, for nothing, and exact at an empty node.
    return xp.reshape(xp.asarray(scale, **like) * (field + residual), incident.shape)
