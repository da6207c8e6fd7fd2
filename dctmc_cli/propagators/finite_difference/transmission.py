"""r_dᵀM⁻¹r_s for loads r on a few nodes, and the sums of field products that give its gradient.

The first takes only the way up through the factors, and only through the boxes that hold a load.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from dctmc_cli.numerics import Array
from dctmc_cli.propagators.finite_difference.dissection import Condensed, Factors, column_batches

#: A residual's gradient leaves out the modes that are weaker than FAINT times the strongest.
FAINT = 1e-4
#: The smaller side's whole fields are solved for if the other has over LOPSIDED times its
#: transducers, and its transducers·nodes < HELD_ENTRIES.
LOPSIDED, HELD_ENTRIES = 2.5, 2**25

Product = Callable[[Array, Array], Array]
Transmission = tuple[Array, Callable[[Array], Array]]


def _factored(weights: Array, sides: int, faint: float) -> list[Array]:
    """P and Q with W = PQᵀ, of as few columns as will do. Each column costs one way down.

    With one side only W's symmetric part counts, and that is QQᵀ (Takagi's factorization).
    """
    if sides == 2:
        left, singular, right = linalg.svd(weights, full_matrices=False)
        kept = singular >= faint * singular[0]
        return [(left * singular)[:, kept], right[kept].T]
    even, n = (weights + weights.T) / 2, len(weights)
    real = np.block([[even.real, even.imag], [even.imag, -even.real]])
    values, vectors = (part[..., n:] for part in np.linalg.eigh(real))
    return [
        ((vectors[:n] + 1j * vectors[n:]) * np.sqrt(np.abs(values)))[
            :, values >= faint * values[-1]
        ]
    ]


def _way_up(factors: Factors, nodes: Array, side: Array) -> Condensed:
    parts = factors.tree.spread(
        lambda columns: factors.condense(nodes, side[:, columns]), column_batches(side.shape[1])
    )
    loads, solved = np.hstack([p.loads for p in parts]), np.hstack([p.solved for p in parts])
    return Condensed(parts[0].boxes, loads, solved)


def _by_ways_up(
    factors: Factors, nodes: Array, sides: list[Array], product: Product, exact: bool
) -> Transmission:
    ups = [_way_up(factors, nodes, side) for side in sides]
    boxes = ups[0].boxes
    solved: list[Array] = [up.solved.astype(complex if exact else factors.least_type) for up in ups]

    def correlate(weights: Array) -> Array:
        size = np.abs(weights).max() or 1.0
        mixed = [
            z @ mixing.astype(z.dtype)
            for z, mixing in zip(
                solved, _factored(weights / size, len(solved), FAINT * (not exact)), strict=True
            )
        ]

        def batch(columns: slice) -> Array:
            fields = [factors.expand(boxes, np.ascontiguousarray(z[:, columns])) for z in mixed]
            return product(fields[0], fields[-1])

        parts = factors.tree.spread(batch, column_batches(mixed[0].shape[1]))
        return size * np.sum(parts, axis=0, dtype=complex)

    return ups[0].loads.T @ ups[-1].solved, correlate


def _by_fields(
    factors: Factors, nodes: Array, many: Array, few: Array, product: Product, exact: bool
) -> Transmission:
    batches = column_batches(few.shape[1])

    def illuminate(columns: slice) -> tuple[Array, Array]:
        up = factors.condense(nodes, few[:, columns])
        fields = factors.expand(up.boxes, up.solved)
        return fields[nodes], fields.astype(complex if exact else np.complex64)

    seen, held = zip(*factors.tree.spread(illuminate, batches), strict=True)

    def correlate(weights: Array) -> Array:
        size = np.abs(weights).max() or 1.0
        adjoint = many @ (weights / size)

        def batch(columns: slice) -> Array:
            up = factors.condense(nodes, adjoint[:, columns])
            fields = factors.expand(
                up.boxes, up.solved.astype(complex if exact else factors.least_type)
            )
            return product(fields, held[batches.index(columns)])

        return size * np.sum(factors.tree.spread(batch, batches), axis=0, dtype=complex)

    return many.T @ np.hstack(seen), correlate


def transmission(
    factors: Factors, nodes: Array, sides: list[Array], product: Product, exact: bool
) -> Transmission:
    """r_dᵀM⁻¹r_s, and a function of W (detectors, sources) that gives Σ W_ds·product(u_d, u_s).

    `sides` holds the loads (m, count) on `nodes` (m,): the detectors', then the sources' if those
    differ. `product` is bilinear and symmetric, and sums over the columns of fields (nodes, r).
    Unless it is to be `exact`, the sum is in single precision, and skips the faint modes of W.
    """
    few, many = sorted(side.shape[1] for side in (sides[0], sides[-1]))
    if many > LOPSIDED * few and few * np.prod(factors.tree.shape) < HELD_ENTRIES:
        if sides[1].shape[1] == few:
            return _by_fields(factors, nodes, sides[0], sides[1], product, exact)
        turned, correlate = _by_fields(factors, nodes, sides[1], sides[0], product, exact)
        return turned.T, lambda weights: correlate(weights.T)
    return _by_ways_up(factors, nodes, sides, product, exact)
