"""The total variation's part in a round of ADMM, in one pass over the image.

`priors/total_variation.py` has the same in NumPy, where it takes some twenty passes.
"""

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled


def reflected(
    image: Array, dual: Array, step: float, corner: float, periodic: bool
) -> tuple[Array, Array]:
    """For an image (parts, …) and a `dual` (ndim, parts, …): the new dual, and ∇ᵀ of the
    reflection."""
    real, box = image.dtype.type, (len(image), *(1, *image.shape[1:])[-3:])
    right, new = np.zeros_like(image, order="C"), np.empty(dual.shape, image.dtype)
    given = (np.ascontiguousarray(part, real).ravel() for part in (image, dual))
    room = np.empty((len(dual) * len(image) + 1, box[-1]), real)
    _reflect(*given, new.ravel(), right.ravel(), box, real(step), real(corner), periodic, room)
    return right, new


@compiled
def _ahead(box: tuple[int, int, int, int], a: int, b: int, axis: int, periodic: bool) -> int:
    """The flat distance from row (a, b) to the next along the box's `axis` 1 or 2; 0 if none."""
    place, stride = (a, box[2] * box[3]) if axis == 1 else (b, box[3])
    return stride if place + 1 < box[axis] else -place * stride * periodic


@compiled
def _reflect(
    image: Array,
    dual: Array,
    new: Array,
    right: Array,
    box: tuple[int, int, int, int],
    step: float,
    corner: float,
    periodic: bool,
    room: Array,
) -> None:
    """All are flat. `room` holds one row's jumps for each axis and part, and their factor."""
    parts, planes, rows, n = box
    real, factors, count = image.dtype.type, room[-1], len(room) - 1
    one, rounding, first_axis = real(1), (corner / step) ** 2, 4 - count // parts
    for row in range(planes * rows):
        a, b = divmod(row, rows)
        for j in range(n):
            factors[j] = 0
        for m in range(count):
            axis, start = first_axis + m // parts, (m % parts * planes * rows + row) * n
            x, old, jumps = image[start:], dual[(m * planes * rows + row) * n :], room[m]
            after = image[start + (1 if axis == 3 else _ahead(box, a, b, axis, periodic)) :]
            for j in range(n - (axis == 3)):
                jumps[j] = after[j] - x[j] + step * old[j]
            if axis == 3:
                jumps[n - 1] = (x[0] - x[n - 1] if periodic else real(0)) + step * old[n - 1]
            for j in range(n):
                factors[j] += jumps[j] * jumps[j]
        if corner == 0:
            for j in range(n):
                factors[j] = one / max(np.sqrt(factors[j]), step)
        else:
            for j in range(n):
                wanted = np.sqrt(factors[j]) / step
                length = max(wanted - one, real(0))
                for _ in range(2):
                    slope = one / np.sqrt(length * length + rounding)
                    bend = one + rounding * slope * slope * slope
                    length += (wanted - length * (one + slope)) / bend
                factors[j] = (one - length / max(wanted, real(1e-30))) / step
        for m in range(count):
            axis, start = first_axis + m // parts, (m % parts * planes * rows + row) * n
            here, own, jumps = right[start:], new[(m * planes * rows + row) * n :], room[m]
            after = right[start + (1 if axis == 3 else _ahead(box, a, b, axis, periodic)) :]
            for j in range(n):
                own[j] = jumps[j] * factors[j]
                jumps[j] -= (step + step) * own[j]
                here[j] -= jumps[j]
            for j in range(n - (axis == 3)):
                after[j] += jumps[j]
            if axis == 3:
                here[0 if periodic else n - 1] += jumps[n - 1]
