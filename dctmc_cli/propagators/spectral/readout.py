"""From the induced source on a mesh to the receivers, with no matrix of receivers by nodes.

A receiver at d outside a ball sees only the far-field pattern F(ŝ) of what lies inside it:

    e^{ik|d − x|}/|d − x| = (ik/4π) ∮ T(d, ŝ)·e^{−ik ŝ·x} dŝ,    T = Σ iˡ(2l + 1)·h_l(kd)·P_l(d̂·ŝ)

as in the fast multipole method (Coifman, Rokhlin and Wandzura, 1993). The mesh's corners may stick
out of that ball, and are then summed directly. Receivers that are nearer still read the field on
the mesh's own lattice, carried on to where they are.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse, special

from dctmc_cli.acquisition.transducers import Points
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import Places, fetched, flat
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.numerics.waves import phasor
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
#: The sphere's rings are taken in BANDS bands, each with one count of azimuths and so one product.
BANDS = 16


class Part(Protocol):
    """`read` takes χ·u (shots, *mesh) on the device to readings (count, shots) on the host, and
    `send` is its transpose."""

    def read(self, moments: Array) -> Array: ...
    def send(self, readings: Array) -> Array: ...


class Frame(NamedTuple):
    """What all the parts of a readout share."""

    k: complex
    mesh: Grid
    dtype: type
    device: Device


def _order(kr: Array | float) -> Array:
    return np.ceil(kr + EXCESS[0] * np.cbrt(kr) + EXCESS[1])


def _largest_square(order: float) -> float:
    """The largest (kR)² that needs no more than that order, or −1 if there is none."""
    roots = np.roots([1, 0, EXCESS[0], EXCESS[1] - np.floor(order)])
    root = roots[np.argmin(np.abs(roots.imag))].real
    return float(root**6) if root >= 0 else -1.0


def _bands(order: int) -> list[tuple[Array, Array]]:
    """Gauss's rings of the sphere, in bands: their directions (rings, azimuths, 3) and weights."""
    (cosines, weights), bands = special.roots_legendre(order + 1), []
    for rings in np.array_split(np.arange(order + 1), min(BANDS, order + 1)):
        heights = cosines[rings, None]
        sines = np.sqrt(1 - heights**2)
        count = 2 * min(int(_order(order * sines.max())), order + 1)
        azimuths = 2 * np.pi * np.arange(count) / count
        parts = sines * np.cos(azimuths), sines * np.sin(azimuths), heights + 0 * azimuths
        bands.append(
            (np.stack(parts, axis=-1), np.repeat(2 * np.pi * weights[rings] / count, count))
        )
    return bands


class FarField:
    """For the nodes `inside` a ball that takes the series to that `order`."""

    def __init__(self, receivers: Points, frame: Frame, inside: Array, order: int) -> None:
        (k, mesh, dtype, device), (bands, weights) = frame, zip(*_bands(order), strict=True)
        x, y, z = (along - middle for along, middle in zip(mesh.axes(), mesh.center, strict=True))

        def waves(components: Array, places: Array) -> Array:
            lengths = device.put(components[..., None]) * device.put(places)
            return device.put(phasor(-complex(k) * lengths if k.imag else -k.real * lengths), dtype)

        self._frame, self._inside = frame, device.put(inside, np.finfo(dtype).dtype)
        self._heights = waves(np.concatenate([band[:, 0, 2] for band in bands]), z)
        self._bands = [(waves(band[..., 0], x), waves(band[..., 1], y)) for band in bands]
        directions = np.vstack([band.reshape(-1, 3) for band in bands])
        scale = 1j * (k * mesh.spacing) ** 3 / (4 * np.pi) * np.concatenate(weights)
        self._matrix = receivers.read(
            lambda points: _translations(frame, points - mesh.center, directions, order, scale).mT
        ).mT

    def read(self, moments: Array) -> Array:
        xp, (shots, nx, ny, nz) = self._frame.device.xp, moments.shape
        lines = xp.reshape(xp.moveaxis(self._inside * moments, 0, 1), (-1, nz))
        planes, patterns, first = xp.reshape(self._heights @ lines.mT, (-1, nx, shots * ny)), [], 0
        for x, y in self._bands:
            rings, azimuths = x.shape[:2]
            rows = xp.reshape(x @ planes[first : first + rings, ...], (rings, azimuths, shots, ny))
            patterns.append(xp.reshape(xp.sum(rows * y[:, :, None, :], axis=-1), (-1, shots)))
            first += rings
        return fetched(self._matrix @ xp.concat(patterns))

    def send(self, readings: Array) -> Array:
        device, (nx, ny, nz), shots = self._frame.device, self._frame.mesh.shape, readings.shape[1]
        xp, patterns, planes, first = device.xp, self._matrix.mT @ device.put(readings), [], 0
        for x, y in self._bands:
            rings, azimuths = x.shape[:2]
            own = xp.reshape(patterns[first : first + rings * azimuths, :], (rings, -1, shots, 1))
            rows = xp.reshape(own * y[:, :, None, :], (rings, azimuths, -1))
            planes.append(xp.reshape(x.mT @ rows, (rings, -1)))
            first += rings * azimuths
        lines = xp.reshape(xp.concat(planes).mT @ self._heights, (nx, shots, ny, nz))
        return self._inside * xp.moveaxis(lines, 1, 0)


def _translations(
    frame: Frame, points: Array, directions: Array, order: int, scale: Array
) -> Array:
    """scale·T (points, directions), interpolated in the angle."""
    k, _, dtype, device = frame
    xp, orders, distances = device.xp, np.arange(order + 1), np.linalg.norm(points, axis=1)
    # Receivers on a sphere share their distance, and Hankel's functions are dear.
    radii, radius = np.unique(distances.round(12 - int(np.log10(distances.max()))), False, True)
    phases = (k if k.imag else k.real) * radii[:, None]
    hankel = np.sqrt(np.pi / (2 * phases)) * special.hankel1(orders + 0.5, phases)
    terms = device.put((1j**orders * (2 * orders + 1) * hankel)[radius], dtype)
    count = SAMPLES * order
    angles = np.pi * np.arange(count + 2) / count
    legendre = device.put(np.polynomial.legendre.legvander(np.cos(angles), order).T, dtype)
    towards, scale = device.put(points / distances[:, None]), device.put(scale, dtype)
    matrix, across = device.zeros((len(points), len(directions)), dtype), device.put(directions.T)

    def fill(block: slice) -> None:
        places = xp.acos(xp.clip(towards[block, :] @ across, -1.0, 1.0)) * (count / np.pi)
        below, table = xp.floor(places), flat(terms[block, :] @ legendre)
        starts = xp.arange(0, table.shape[0], count + 2, device=device.place)
        cells = xp.astype(below, starts.dtype) + starts[:, None]
        first, share = table[cells], device.put(places - below, np.finfo(dtype).dtype)
        matrix[block, :] = scale * (first + share * (table[cells + 1] - first))

    # A row takes about ten arrays of eight bytes to work out.
    device.map(fill, len(points), device.batch_size(len(directions), 80 * len(directions)))
    return matrix


class Corners:
    def __init__(self, receivers: Points, frame: Frame, nodes: Array) -> None:
        k, mesh, dtype, device = self._frame = frame

        def rows(block: Array) -> Array:
            fields = np.nan_to_num(receivers.field(k, mesh.points(block)))
            return (mesh.spacing**3 * fields).astype(dtype)

        self._matrix = device.put(
            np.hstack(threaded_map(rows, voxel_blocks(nodes, len(receivers))))
        )
        self._nodes = Places(nodes, mesh.size, self._matrix)

    def read(self, moments: Array) -> Array:
        return fetched(self._matrix @ self._nodes.taken(moments).mT)

    def send(self, readings: Array) -> Array:
        values = self._frame.device.put(readings.T) @ self._matrix
        return self._nodes.spread(values, self._frame.mesh.shape)


class NearField:
    """One convolution on a lattice that holds the receivers too, and a windowed sinc at each.

    The host applies the sincs, to the few nodes that they touch.
    """

    def __init__(self, receivers: Points, frame: Frame) -> None:
        k, mesh, dtype, device = self._frame = frame
        corner, spread = np.array([axis[0] for axis in mesh.axes()]), list[Array]()
        receivers.read(lambda points: spread.append(points) or points.T)  # type: ignore[func-returns-value]
        places = (np.vstack(spread) - corner) / mesh.spacing
        low = np.minimum(np.floor(places.min(axis=0)).astype(int) - TAPS, 0)
        high = np.maximum(places.max(axis=0).astype(int) + TAPS + 2, mesh.shape)
        shape = tuple((high - low).tolist())
        self._green = green_convolution(k * mesh.spacing, shape, dtype, device)
        self._window = slice(None), *map(slice, (-low).tolist(), (mesh.shape - low).tolist())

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

        matrix = sparse.csr_array(receivers.read(taps).T.astype(dtype))
        touched, columns = np.unique(matrix.indices, return_inverse=True)
        self._matrix = sparse.csr_array((matrix.data, columns, matrix.indptr))
        self._touched = Places(touched, matrix.shape[1], device.zeros((), dtype))

    def read(self, moments: Array) -> Array:
        wide = self._frame.device.zeros((moments.shape[0], *self._green.shape), self._frame.dtype)
        wide[self._window] = moments
        return self._matrix @ fetched(self._touched.taken(self._green(wide))).T

    def send(self, readings: Array) -> Array:
        values = self._frame.device.put(readings.T @ self._matrix)
        return self._green(self._touched.spread(values, self._green.shape))[self._window]


class Layout:
    """Which receivers are `far`, which nodes lie `inside` the ball, and the series' `order`."""

    def __init__(self, points: Array, k: complex, mesh: Grid) -> None:
        offsets = (along - middle for along, middle in zip(mesh.axes(), mesh.center, strict=True))
        squares = np.asarray(sum((abs(k) * x).astype(np.float32) ** 2 for x in np.ix_(*offsets)))
        reach = abs(k) * np.linalg.norm(points - mesh.center, axis=1) / CLEARANCE
        self.far, self.inside = np.ones(len(points), bool), squares <= _largest_square(reach.min())
        self._outside = mesh.size - int(np.count_nonzero(self.inside))
        if self._outside * len(points) > max(CORNER_ENTRIES[0] * mesh.size, CORNER_ENTRIES[1]):
            self.far, self.inside = reach >= _order(squares.max() ** 0.5), np.ones(mesh.shape, bool)
            self._outside = 0
        self.order = int(_order(squares.max(initial=0, where=self.inside) ** 0.5))

    @property
    def entries(self) -> float:
        """Roughly the complex numbers that a `Readout` holds."""
        directions = sum(len(weights) for _, weights in _bands(self.order))
        near = 40.0 * self.inside.size * (not self.far.all())
        rings = directions * sum(self.inside.shape[:2]) * bool(self.far.any())
        return near + rings + float(self.far.sum()) * (directions + self._outside)


class Readout:
    """A `Part` for all the receivers. Readings have the unit of a source's field."""

    def __init__(
        self, receivers: Points, k: complex, mesh: Grid, dtype: type, device: Device = HOST
    ) -> None:
        own, self._count = Layout(receivers.coordinates, k, mesh), len(receivers)
        frame = Frame(k, mesh, dtype, device)
        self._parts: list[tuple[Array, Part]] = []
        if not own.far.all():
            self._parts.append((~own.far, NearField(receivers[~own.far], frame)))
        if own.far.any() and own.inside.any():
            self._parts.append(
                (own.far, FarField(receivers[own.far], frame, own.inside, own.order))
            )
        if len(nodes := np.flatnonzero(~own.inside)):
            self._parts.append((own.far, Corners(receivers, frame, nodes)))

    def read(self, moments: Array) -> Array:
        readings = np.zeros((self._count, moments.shape[0]), complex)
        for which, part in self._parts:
            readings[which] += part.read(moments)
        return readings

    def send(self, readings: Array) -> Array:
        fields = (part.send(readings[which]) for which, part in self._parts)
        return sum(fields, next(fields))
