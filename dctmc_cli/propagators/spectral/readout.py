"""From the induced source on a mesh to the receivers, with no matrix of receivers by nodes.

A receiver at d outside a ball sees only the far-field pattern F(ŝ) of what lies inside it:

    e^{ik|d − x|}/|d − x| = (ik/4π) ∮ T(d, ŝ)·e^{−ik ŝ·x} dŝ,    T = Σ iˡ(2l + 1)·h_l(kd)·P_l(d̂·ŝ)

as in the fast multipole method (Coifman, Rokhlin and Wandzura, 1993). The mesh's corners may stick
out of that ball, and are then summed directly. Receivers that are nearer still read the field on
the mesh's own lattice, carried on to where they are.
"""

from typing import Protocol

import numpy as np
from scipy import sparse, special

from dctmc_cli.acquisition.transducers import Points
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.spectral.kernel import green_convolution

#: For a ball of radius R, the series runs to the order kR + EXCESS[0]·(kR)^⅓ + EXCESS[1].
EXCESS = 2.5, 4
#: Its last terms have died away at the receivers' distance r if kr ≥ CLEARANCE·order.
CLEARANCE = 0.96
#: Corners are summed directly up to max(CORNER_ENTRIES[0]·nodes, CORNER_ENTRIES[1]) entries.
CORNER_ENTRIES = 40, 2**22
#: The half-width, in nodes, and the Kaiser parameter of the sinc that interpolates the field.
TAPS, KAISER = 4, 6.0
#: T is tabulated at SAMPLES·order angles.
SAMPLES = 40


class Part(Protocol):
    """`read` takes χ·u in the mesh's shape to readings (count,), and `send` is its transpose."""

    def read(self, moments: Array) -> Array: ...
    def send(self, readings: Array) -> Array: ...


def _order(kr: Array | float) -> Array:
    return np.ceil(kr + EXCESS[0] * np.cbrt(kr) + EXCESS[1])


def _directions(order: int) -> tuple[Array, Array, list[Array]]:
    """Gauss's rings of the sphere: their cosines, their weights, and the azimuths of each."""
    cosines, weights = special.roots_legendre(order + 1)
    counts = np.minimum(2 * _order(order * np.sqrt(1 - cosines**2)), 2 * order + 2)
    return cosines, 2 * np.pi * weights / counts, [2 * np.pi * np.arange(n) / n for n in counts]


class FarField:
    """For the nodes `inside` a ball that takes the series to that `order`."""

    def __init__(
        self, receivers: Points, k: complex, mesh: Grid, inside: Array, order: int, dtype: type
    ) -> None:
        cosines, weights, azimuths = _directions(order)
        x, y, z = (along - middle for along, middle in zip(mesh.axes(), mesh.center, strict=True))
        rings = [
            np.column_stack(
                [np.sqrt(1 - c**2) * np.cos(a), np.sqrt(1 - c**2) * np.sin(a), c + 0 * a]
            )
            for c, a in zip(cosines, azimuths, strict=True)
        ]

        def waves(components: Array, places: Array) -> Array:
            return np.exp(-1j * k * np.outer(components, places)).astype(dtype)

        self._inside, self._heights = inside, waves(cosines, z)
        self._rings = [(waves(ring[:, 0], x), waves(ring[:, 1], y)) for ring in rings]
        self._ends = np.cumsum([len(ring) for ring in rings])[:-1]
        unit = 1j * (k * mesh.spacing) ** 3 / (4 * np.pi)
        scale = (unit * np.repeat(weights, list(map(len, rings)))).astype(dtype)
        self._matrix = receivers.read(
            lambda points: _translations(k, points - mesh.center, np.vstack(rings), order, scale).T
        ).T

    def read(self, moments: Array) -> Array:
        planes = np.tensordot(self._heights, self._inside * moments, (1, 2))
        pairs = zip(self._rings, planes, strict=True)
        return self._matrix @ np.concatenate([np.sum(x @ p * y, axis=1) for (x, y), p in pairs])

    def send(self, readings: Array) -> Array:
        pairs = zip(self._rings, np.split(readings @ self._matrix, self._ends), strict=True)
        planes = np.array([x.T @ (pattern[:, None] * y) for (x, y), pattern in pairs])
        return self._inside * np.tensordot(planes, self._heights, (0, 0))


def _translations(k: complex, points: Array, directions: Array, order: int, scale: Array) -> Array:
    """scale·T (points, directions), interpolated in the angle."""
    orders, distances = np.arange(order + 1), np.linalg.norm(points, axis=1)
    phases = (k if k.imag else k.real) * distances[:, None]
    hankel = np.sqrt(np.pi / (2 * phases)) * special.hankel1(orders + 0.5, phases)
    terms = (1j**orders * (2 * orders + 1) * hankel).astype(scale.dtype)
    count, real = SAMPLES * order, scale.real.dtype
    angles = np.pi * np.arange(count + 2) / count
    legendre = np.polynomial.legendre.legvander(np.cos(angles), order).T.astype(scale.dtype)
    matrix = np.empty((len(points), len(directions)), scale.dtype)
    for block in voxel_blocks(np.arange(len(points)), 8 * len(directions)):
        cosines = np.clip(points[block] / distances[block, None] @ directions.T, -1, 1)
        places = (np.arccos(cosines) * (count / np.pi)).astype(real)
        below, table = np.floor(places), terms[block] @ legendre
        cells = below.astype(int) + (count + 2) * np.arange(len(block))[:, None]
        first = table.take(cells)
        matrix[block] = scale * (first + (places - below) * (table.take(cells + 1) - first))
    return matrix


class Corners:
    def __init__(
        self, receivers: Points, k: complex, mesh: Grid, nodes: Array, dtype: type
    ) -> None:
        self._mesh, self._nodes = mesh, nodes
        blocks = voxel_blocks(nodes, len(receivers))
        rows = (mesh.spacing**3 * np.nan_to_num(receivers.field(k, mesh.points(b))) for b in blocks)
        self._matrix = np.hstack([part.astype(dtype) for part in rows])

    def read(self, moments: Array) -> Array:
        return self._matrix @ moments.ravel()[self._nodes]

    def send(self, readings: Array) -> Array:
        return self._mesh.image(self._nodes, readings @ self._matrix).reshape(self._mesh.shape)


class NearField:
    """One convolution on a lattice that holds the receivers too, and a windowed sinc at each."""

    def __init__(self, receivers: Points, k: complex, mesh: Grid, dtype: type) -> None:
        corner, spread = np.array([axis[0] for axis in mesh.axes()]), list[Array]()
        receivers.read(lambda points: spread.append(points) or points.T)  # type: ignore[func-returns-value]
        places = (np.vstack(spread) - corner) / mesh.spacing
        low = np.minimum(np.floor(places.min(axis=0)).astype(int) - TAPS, 0)
        shape = tuple(np.maximum(places.max(axis=0).astype(int) + TAPS + 2, mesh.shape) - low)
        self._green = green_convolution(k * mesh.spacing, shape, dtype)
        self._window = tuple(map(slice, -low, mesh.shape - low))

        def taps(points: Array) -> sparse.csr_array:
            cells, weights = np.zeros((len(points), 1), int), np.ones((len(points), 1))
            for place, size in zip(((points - corner) / mesh.spacing - low).T, shape, strict=True):
                nodes = np.floor(place).astype(int)[:, None] + np.arange(1 - TAPS, TAPS + 1)
                apart = nodes - place[:, None]
                window = np.i0(KAISER * np.sqrt(1 - (apart / TAPS) ** 2)) / np.i0(KAISER)
                cells = (size * cells[:, :, None] + nodes[:, None]).reshape(len(points), -1)
                weights = (weights[:, :, None] * (window * np.sinc(apart))[:, None]).reshape(
                    cells.shape
                )
            entries = weights.ravel(), cells.ravel(), cells.shape[1] * np.arange(len(points) + 1)
            return sparse.csr_array(entries, shape=(len(points), np.prod(shape))).T

        self._matrix = receivers.read(taps).T.astype(dtype)

    def read(self, moments: Array) -> Array:
        wide = np.zeros(self._green.shape, moments.dtype)
        wide[self._window] = moments
        return self._matrix @ self._green(wide).ravel()

    def send(self, readings: Array) -> Array:
        return self._green((self._matrix.T @ readings).reshape(self._green.shape))[self._window]


class Layout:
    """Which receivers are `far`, which nodes lie `inside` the ball, and the series' `order`."""

    def __init__(self, points: Array, k: complex, mesh: Grid) -> None:
        offsets = (along - middle for along, middle in zip(mesh.axes(), mesh.center, strict=True))
        radii = abs(k) * np.sqrt(sum(x.astype(np.float32) ** 2 for x in np.ix_(*offsets)))
        reach = abs(k) * np.linalg.norm(points - mesh.center, axis=1) / CLEARANCE
        self.far, self.inside = np.ones(len(points), bool), _order(radii) <= reach.min()
        most = max(CORNER_ENTRIES[0] * mesh.size, CORNER_ENTRIES[1])
        if np.sum(~self.inside) * len(points) > most:
            self.far, self.inside = reach >= _order(radii.max()), np.ones(mesh.shape, bool)
        self.order = int(_order(radii.max(initial=0, where=self.inside)))

    @property
    def entries(self) -> float:
        """Roughly the complex numbers that a `Readout` holds."""
        directions = sum(map(len, _directions(self.order)[2]))
        near = 40.0 * self.inside.size * (not self.far.all())
        return near + float(self.far.sum()) * (directions + np.sum(~self.inside))


class Readout:
    """Readings are in the unit in which a source's field is given."""

    def __init__(self, receivers: Points, k: complex, mesh: Grid, dtype: type) -> None:
        own, self._count = Layout(receivers.coordinates, k, mesh), len(receivers)
        self._parts: list[tuple[Array, Part]] = []
        if not own.far.all():
            self._parts.append((~own.far, NearField(receivers[~own.far], k, mesh, dtype)))
        if own.far.any() and own.inside.any():
            far = FarField(receivers[own.far], k, mesh, own.inside, own.order, dtype)
            self._parts.append((own.far, far))
        if len(nodes := np.flatnonzero(~own.inside)):
            self._parts.append((own.far, Corners(receivers, k, mesh, nodes, dtype)))

    def read(self, moments: Array) -> Array:
        readings = np.zeros(self._count, complex)
        for which, part in self._parts:
            readings[which] += part.read(moments)
        return readings

    def send(self, readings: Array) -> Array:
        fields = (part.send(readings[which]) for which, part in self._parts)
        return sum(fields, next(fields))
