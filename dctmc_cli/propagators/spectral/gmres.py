"""u = e + G·χu for a batch of incident fields e, by restarted GMRES (Saad and Schultz, 1986).

SciPy's has no weighted norm, and spends a product on each check of the residual. Solves here take
only a handful of products, so that one would count.
"""

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array, Map, namespace
from dctmc_cli.numerics.arrays import dots, fetched, like, on_host
from dctmc_cli.numerics.linalg import divisor, weighted_norms
from dctmc_cli.numerics.lookout import Lookout

RESTART, MOST_PRODUCTS = 30, 3000
#: A solve with a tolerance over ROUGH_TOLERANCE gives up after ROUGH_PRODUCTS: the descent's step
#: has gone astray.
ROUGH_TOLERANCE, ROUGH_PRODUCTS = 2e-3, 90
#: A node's weight in the residual is max(|χ|/max|χ|, LEAST_WEIGHT).
LEAST_WEIGHT = 1e-3
#: On a device the basis has room for FIRST_VECTORS, and is doubled when those are used up. The host
#: reserves all of it, since only the pages that are written to take memory.
FIRST_VECTORS = 8
#: A shot's arrays on a device, in units of its field: the basis, eight more vectors, and three
#: padded ones in the convolution.
HELD_FIELDS = FIRST_VECTORS + 8 + 3 * 8


@np.errstate(over="ignore", invalid="ignore")
def total_field(green: Map, chi: Array, incident: Array, tolerance: float) -> Array:
    """u (shots, …) for `incident` (shots, …) and `chi` (…), each shot to that relative residual.

    A shot that has converged takes no further step, so its field does not depend on the batch.
    """
    xp, shots = namespace(incident), incident.shape[0]
    kind = {"dtype": incident.dtype, "device": incident.device}
    size, residual = xp.reshape(xp.abs(chi), (-1,)), xp.reshape(incident, (shots, -1))
    largest = xp.max(size, keepdims=True)
    weight = xp.asarray(xp.clip(size / divisor(largest), LEAST_WEIGHT, None), **kind)
    scale = divisor(xp.max(xp.abs(residual), axis=1, keepdims=True))
    residual, field = residual * xp.asarray(1 / scale, **kind), xp.zeros_like(residual)
    start = weighted_norms(residual, weight)
    goal, going = divisor(float(tolerance) * start), (start != 0) & (largest != 0)
    room = RESTART + 1 if on_host(incident) else FIRST_VECTORS
    basis, lookout = xp.empty((shots, room, residual.shape[1]), **kind), Lookout(tolerance)
    products, most = 0, ROUGH_PRODUCTS if tolerance > ROUGH_TOLERANCE else MOST_PRODUCTS
    while xp.any(going):
        if products >= most:
            raise ForwardSolveError(
                f"the forward solve did not converge in {most} steps: the target resonates too "
                "strongly. Check its contrast and the units, or use a smaller grid.spacing"
            )
        start = weighted_norms(residual, weight) if products else start
        basis[:, 0, :] = residual * xp.asarray(1 / divisor(start[:, None]), **kind)
        hessenberg, unit = xp.zeros((shots, RESTART + 1, RESTART), **kind), xp.eye(RESTART, **kind)
        # A unit vector normal to the Hessenberg's columns. The least residual is start·|normal₀|.
        normal = xp.ones((shots, 1), **kind)
        for n in range(1, RESTART + 1):
            # The Krylov space of I − Gχ is that of Gχ, in which less cancels.
            new = green(chi * xp.reshape(basis[:, n - 1, :], incident.shape))
            new = xp.reshape(new, (shots, -1))
            along = xp.conj(dots(basis[:, :n, :], xp.conj(weight * new)))
            new -= (along[:, None, :] @ basis[:, :n, :])[:, 0, :]
            length, column = weighted_norms(new, weight)[:, None], unit[n - 1, :n] - along
            new *= xp.asarray(1 / divisor(length), **kind)
            if n == basis.shape[1]:
                basis = xp.concat([basis, basis], axis=1)
            basis[:, n, :] = new
            entries = xp.concat([column, -length], axis=1)
            hessenberg[:, : n + 1, n - 1] = xp.where(going[:, None], entries, 0)
            normal = xp.concat([length * normal, xp.vecdot(column, normal)[:, None]], axis=1)
            normal /= xp.linalg.vector_norm(normal, axis=1, keepdims=True)
            excess = start * xp.abs(normal[:, 0]) / goal
            going &= excess > 1
            if lookout.sees_end(xp.where(going, excess, 0.0)):
                break
        # The host solves so small a least-squares problem sooner than a device starts to.
        matrix, products = fetched(hessenberg[:, : n + 1, :n]), products + n
        if not np.isfinite(matrix).all():
            raise ForwardSolveError("the field overflowed")
        mix = np.linalg.pinv(matrix, rtol=(n + 1) * np.finfo(matrix.dtype).eps)[:, :, :1]
        left = np.eye(n + 1, 1) - matrix @ mix
        mix, left = (start[:, None, None] * like(part.mT, basis) for part in (mix, left))
        field += (mix @ basis[:, :n, :])[:, 0, :]
        residual = (left @ basis[:, : n + 1, :])[:, 0, :]
    # Adding the residual is one more Born step, for nothing, and exact at an empty node.
    return xp.reshape(xp.asarray(scale, **kind) * (field + residual), incident.shape)
