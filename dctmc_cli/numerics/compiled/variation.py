"""The total variation's part in a round of ADMM, in one pass over the image.

`priors/total_variation.py` has the same in NumPy, where it takes some twenty passes.
"""

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled
from dctmc_cli.numerics.threads import threaded_map

#: A thread takes SLAB planes at a time.
SLAB = 16


def reflected(
    image: Array, dual: Array, step: float, corner: float, periodic: bool
) -> tuple[Array, Array]:
    """For an image (parts, …) and a `dual` (ndim, parts, …): the new dual, and ∇ᵀ of the
    reflection."""
    real, box = image.dtype.type, (len(image), *(1, *image.shape[1:])[-3:])
    right, new = np.zeros_like(image, order="C"), np.empty(dual.shape, image.dtype)
    given = [np.ascontiguousarray(part, real).ravel() for part in (image, dual)]

    def reflect(planes: Array) -> None:
        room = np.empty((len(dual) * len(image) + 1, box[2] * box[3]), real)
        numbers = real(step), real(corner), periodic
        _reflect(*given, new.ravel(), right.ravel(), box, *numbers, planes, room)

    # A plane adds to the next one too, so the last of each slab waits until the threads are done.
    slabs = np.split(np.arange(box[1]), range(SLAB, box[1], SLAB))
    threaded_map(reflect, [slab[:-1] for slab in slabs])
    reflect(np.array([slab[-1] for slab in slabs]))
    return right, new


@compiled
def _steps(box: tuple[int, int, int, int], a: int, axis: int) -> tuple[int, int, int, int, int]:
    """For plane `a` and the box's `axis` 1, 2 or 3, in flat indices: the distance to the next
    voxel; the first, the end and the stride of the voxels that have none; and their distance from
    the first voxel along that axis."""
    _, planes, rows, n = box
    size = rows * n
    if axis == 1:
        return size, size * (a + 1 < planes), size, 1, a * size
    return (n, size - n, size, 1, size - n) if axis == 2 else (1, n - 1, size, n, n - 1)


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
    chosen: Array,
    room: Array,
) -> None:
    """For the `chosen` planes. All are flat, and `room` holds one plane's jumps for each axis and
    part, and their factor."""
    parts, planes, n = box[0], box[1], room.shape[1]
    real, factors, count = image.dtype.type, room[-1], len(room) - 1
    one, rounding, first_axis = real(1), (corner / step) ** 2, 4 - count // parts
    for a in chosen:
        factors[:] = 0
        for m in range(count):
            ahead, first, end, stride, back = _steps(box, a, first_axis + m // parts)
            start, old, jumps = (m % parts * planes + a) * n, dual[(m * planes + a) * n :], room[m]
            x, after = image[start:], image[start + ahead :]
            for j in range(min(n, len(after))):
                jumps[j] = after[j] - x[j] + step * old[j]
            for j in range(first, end, stride):
                jumps[j] = (image[start + j - back] - x[j]) * periodic + step * old[j]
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
            ahead, first, end, stride, back = _steps(box, a, first_axis + m // parts)
            start, own, jumps = (m % parts * planes + a) * n, new[(m * planes + a) * n :], room[m]
            here, after = right[start:], right[start + ahead :]
            for j in range(n):
                own[j] = jumps[j] * factors[j]
                jumps[j] -= (step + step) * own[j]
                here[j] -= jumps[j]
            for j in range(first, end, stride):
                right[start + j - back * periodic] += jumps[j]
                jumps[j] = 0
            for j in range(min(n, len(after))):
                after[j] += jumps[j]
