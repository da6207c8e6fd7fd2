"""Nested dissection of a symmetric nine-point matrix on a rectangle (George, 1973).

The cells are cut into equal boxes, which are merged level by level. Each box has a dense *front*:
the nodes that it eliminates, followed by the ring of nodes around it. All boxes of a level have
the same shape, so a level is a few batched matrix products.

A box with fixed values on its ring can be near a resonance, which no pivoting inside the box
avoids. So the boxes are sized to keep the background away from theirs, and the factors are
computed in double precision, whatever the solves use.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import Value, threaded_map

#: Fronts are worked on in batches of about BATCH_ENTRIES entries, which stay in the cache.
BATCH_ENTRIES = 2**16
#: On fewer nodes than this, threads lose more to each other than they gain.
THREADED_NODES = 10_000
#: A box is near a resonance if its inverse has an entry over this; they are usually under 1.
RESONANT = 10.0
#: A mode is near k if |K² − k²|·h²·cells < DETUNING·kh. CHOICES cuts are tried on each axis.
DETUNING, CHOICES = 0.04, 5
#: At most COLUMNS right-hand sides go through the factors at a time.
COLUMNS = 32
#: Single precision keeps two digits of a field that passes through extensions up to this large.
SINGLE_GROWTH = 1e4

Node = tuple[int, int]
Runs = list[tuple[slice, slice]]


@dataclass(frozen=True, eq=False)
class Condensed:
    """Right-hand sides after the way up: y and z = P⁻¹y (rows, r).

    The rows are the eliminated nodes of the `boxes` that were reached, level after level. For two
    right-hand sides on the same nodes, f₁ᵀM⁻¹f₂ = y₁ᵀz₂.
    """

    boxes: list[Array]
    loads: Array
    solved: Array


def column_batches(count: int) -> list[slice]:
    """Two at least, for two cores. Their size must not depend on the threads, or results would."""
    size = math.ceil(count / (2 * math.ceil(count / (2 * COLUMNS))))
    return [slice(start, start + size) for start in range(0, count, size)]


def _cuts(least: int) -> list[list[int]]:
    """The cells of a leaf and the factors of each merge, by their product from `least` on."""
    options = [
        [leaf, *[3] * thirds, *[2] * halves]
        for leaf in (4, 5, 6, 7)
        for thirds in (0, 1)
        for halves in range(least.bit_length())
    ]
    return sorted((cuts for cuts in options if math.prod(cuts) >= least), key=math.prod)


def cell_count(least: int) -> int:
    return math.prod(_cuts(least)[0])


def _box_sizes(x: list[int], y: list[int]) -> list[Node]:
    """The cells of each level's boxes, which grow along their shorter side."""
    sizes, left = [(x[0], y[0])], (x[1:], y[1:])
    while any(left):
        a, b = sizes[-1]
        wider = left[0] and (not left[1] or a <= b)
        sizes.append((a * left[0].pop(0), b) if wider else (a, b * left[1].pop(0)))
    return sizes


def _resonates(size: Node, kh: complex) -> bool:
    """Whether a box of the background has a mode near k, as round cells to a wavelength give it."""
    x, y = ((np.pi * np.arange(1, n) / n) ** 2 for n in size)
    return bool(np.abs(np.add.outer(x, y) - kh**2).min() * math.prod(size) < DETUNING * abs(kh))


def _quiet_boxes(least: Node, kh: complex) -> list[Node]:
    """The sizes for the smallest tree with no resonant level. The top one's walls absorb."""
    options = itertools.product(*(_cuts(count)[:CHOICES] for count in least))
    trees = sorted((_box_sizes(*cuts) for cuts in options), key=lambda sizes: math.prod(sizes[-1]))
    return next((t for t in trees if not any(_resonates(size, kh) for size in t[:-1])), trees[0])


def _ring(size: tuple[int, int], whole: tuple[int, int]) -> list[tuple[int, int]]:
    """The nodes around a box, in order, less any sides that are the walls for every box."""
    nx, ny = size
    ring = [(x, 0) for x in range(nx)] + [(nx, y) for y in range(ny)]
    ring += [(nx - x, ny - y) for x, y in ring]
    return [
        n for n in ring if all(s < w or 0 < i < s for i, s, w in zip(n, size, whole, strict=True))
    ]


def _runs(nodes: list[Node], among: list[Node], first_place: int = 0) -> Runs:
    """Where the `nodes` are `among` others, as pairs of slices, which copy far quicker."""
    numbers = {node: i for i, node in enumerate(among, first_place)}
    places = [numbers.get(node) for node in nodes]
    runs, start = [], 0
    while start < len(places):
        first, end = places[start], start + 1
        if first is not None:
            step = -1 if places[end : end + 1] == [first - 1] else 1
            while places[end : end + 1] == [first + step * (end - start)]:
                end += 1
            stop = first + step * (end - start)
            runs.append((slice(start, end), slice(first, stop if stop >= 0 else None, step)))
        start = end
    return runs


@dataclass(frozen=True, eq=False)
class Level:
    """`inner` (boxes, s) and `ring` (boxes, b) number the nodes of each front.

    `children` (boxes, parts) are of the level below; `runs` maps each one's ring to the front,
    and `ring_runs` to the ring alone.
    """

    inner: Array
    ring: Array
    children: Array
    runs: list[Runs]
    ring_runs: list[Runs]


class Tree:
    """The boxes of a rectangle of at least `least` cells. Its outer nodes are held at zero."""

    def __init__(self, least: Node, kh: complex) -> None:
        sizes = _quiet_boxes(least, kh)
        self.cells = whole = sizes[-1]
        self.shape = (whole[0] + 1, whole[1] + 1)
        self.leaf = size = sizes[0]
        inner = list(itertools.product(range(1, size[0]), range(1, size[1])))
        #: The nodes (f, 2) of a leaf's front, from its corner.
        self.front = np.array(inner + _ring(size, whole))
        self.levels = [self._level(size, inner, np.empty((0, 0), int), [])]
        for small, large in itertools.pairwise(sizes):
            self._merge(small, large)

    def _merge(self, small: Node, size: Node) -> None:
        axis = int(size[0] == small[0])
        parts = size[axis] // small[axis]
        seams = itertools.product(
            range(small[axis], size[axis], small[axis]), range(1, size[1 - axis])
        )
        inner = [(j, i) if axis else (i, j) for i, j in seams]
        shifts = [(0, n * small[1]) if axis else (n * small[0], 0) for n in range(parts)]
        ring = _ring(small, self.cells)
        rings = [[(x + dx, y + dy) for x, y in ring] for dx, dy in shifts]
        below = np.arange(len(self.levels[-1].inner)).reshape(self.cells[0] // small[0], -1)
        children = [np.take(below, range(n, below.shape[axis], parts), axis) for n in range(parts)]
        self.levels.append(
            self._level(size, inner, np.stack(children, -1).reshape(-1, parts), rings)
        )

    def _level(
        self,
        size: tuple[int, int],
        inner: list[tuple[int, int]],
        children: Array,
        rings: list[list[Node]],
    ) -> Level:
        x, y = (np.arange(0, whole, part) for whole, part in zip(self.cells, size, strict=True))
        corners, strides = np.add.outer(x * self.shape[1], y).reshape(-1, 1), (self.shape[1], 1)
        outer = _ring(size, self.cells)
        own, ring = (corners + np.array(n, int).reshape(-1, 2) @ strides for n in (inner, outer))
        runs = [_runs(nodes, inner) + _runs(nodes, outer, len(inner)) for nodes in rings]
        return Level(own, ring, children, runs, [_runs(nodes, outer) for nodes in rings])

    def spread(self, function: Callable[[slice], Value], batches: list[slice]) -> list[Value]:
        """`function` of each batch, on several threads if the tree is large enough for them."""
        if math.prod(self.shape) < THREADED_NODES:
            return list(map(function, batches))
        return threaded_map(function, batches)


class Factors:
    """Of the matrix whose leaf fronts (boxes, f, f) are `leaves(boxes)`, plus `diagonal` (nodes,).

    For each front [[P, Q], [Qᵀ, R]] this keeps P⁻¹ and −P⁻¹Q, and passes R − QᵀP⁻¹Q upwards.
    """

    def __init__(self, tree: Tree, leaves: Callable[[Array], Array], diagonal: Array) -> None:
        self.tree = tree
        self.inverses: list[Array] = []
        self.extensions: list[Array] = []
        passed = np.empty(0)
        for level in tree.levels:
            try:
                passed = self._eliminate(level, leaves, diagonal, passed)
            except np.linalg.LinAlgError:
                raise ForwardSolveError("the target sits on a resonance") from None

    def _eliminate(
        self, level: Level, leaves: Callable[[Array], Array], diagonal: Array, below: Array
    ) -> Array:
        (count, s), b = level.inner.shape, level.ring.shape[1]
        inverse, extension, passed = (
            np.empty((count, *n), complex) for n in ((s, s), (s, b), (b, b))
        )

        def batch(boxes: slice) -> None:
            numbers = np.arange(count)[boxes]
            # R is most of a front, so a merge adds it straight to what is passed on.
            front = np.zeros((len(numbers), s, s + b), complex) if level.runs else leaves(numbers)
            children = [
                below[n] if len(n) > 1 else below[n[0], None] for n in level.children[boxes].T
            ]
            for child, runs in zip(children, level.runs, strict=True):
                for (rows, to_rows), (columns, to_columns) in itertools.product(runs, runs):
                    if to_rows.start < s:
                        front[:, to_rows, to_columns] += child[:, rows, columns]
            front[:, range(s), range(s)] += diagonal[level.inner[boxes]]
            inverse[boxes] = np.linalg.inv(front[:, :s, :s])
            np.matmul(-inverse[boxes], front[:, :s, s:], out=extension[boxes])
            # Near a resonance, a product with the inverse loses twice the digits that a solve does.
            near = np.abs(inverse[boxes][:, range(s), range(s)]).max(axis=1) > RESONANT
            if near.any():
                extension[numbers[near]] = -np.linalg.solve(
                    front[near, :s, :s], front[near, :s, s:]
                )
            np.matmul(front[:, :s, s:].mT, extension[boxes], out=passed[boxes])
            if not level.runs:
                passed[boxes] += front[:, s:, s:]
            for child, runs in zip(children, level.ring_runs, strict=True):
                for (rows, to_rows), (columns, to_columns) in itertools.product(runs, runs):
                    passed[boxes, to_rows, to_columns] += child[:, rows, columns]

        size = max(1, BATCH_ENTRIES * (4 if level.runs else 1) // (s + b) ** 2)
        self.tree.spread(batch, [slice(start, start + size) for start in range(0, count, size)])
        self.inverses.append(inverse)
        self.extensions.append(extension)
        return passed

    @cached_property
    def _single(self) -> list[Array]:
        return [extension.astype(np.complex64) for extension in self.extensions]

    @cached_property
    def least_type(self) -> type:
        """The least precision that the way down can take. Growth compounds from level to level."""
        peaks = np.array([np.abs(part.view(np.float32)).max(initial=0) for part in self._single])
        return np.complex64 if np.max(peaks * np.append(peaks[1:], 1)) < SINGLE_GROWTH else complex

    def condense(self, nodes: Array, right: Array) -> Condensed:
        """The way up, for right-hand sides (m, r) on `nodes` (m,). Boxes with none are skipped."""
        row, levels = np.full(math.prod(self.tree.shape), len(nodes)), self.tree.levels
        row[nodes] = np.arange(len(nodes))
        right, width = np.concatenate([right, np.zeros_like(right[:1])]), right.shape[1]
        reached: list[Array] = []
        for level in levels:
            own = np.asarray((row[level.inner] < len(nodes)).any(axis=1))
            reached.append(own | reached[-1][level.children].any(axis=1) if reached else own)
        boxes = [np.flatnonzero(mask) for mask in reached]
        loads = right[
            np.concatenate([row[v.inner[b]].ravel() for v, b in zip(levels, boxes, strict=True)])
        ]
        loads = loads.astype(complex, copy=False)
        solved, passed = np.empty_like(loads), right
        for n, (y, z) in enumerate(
            zip(self._split(boxes, loads), self._split(boxes, solved), strict=True)
        ):
            level, s = levels[n], y.shape[1]
            front = np.zeros((len(y), s + level.ring.shape[1], width), complex)
            for part, runs in enumerate(level.runs):
                children = level.children[boxes[n], part]
                # The last entry of `passed` is zero, and stands for a child that was skipped.
                place = np.where(
                    reached[n - 1][children], np.searchsorted(boxes[n - 1], children), -1
                )
                for source, target in runs:
                    front[:, target] += passed[place, source]
            y += front[:, :s]
            chosen = slice(None) if reached[n].all() else boxes[n]
            np.matmul(self.inverses[n][chosen], y, out=z)
            passed = np.empty((len(y) + 1, level.ring.shape[1], width), complex)
            np.matmul(self.extensions[n][chosen].mT, y, out=passed[:-1])
            passed[:-1] += front[:, s:]
            passed[-1] = 0
        return Condensed(boxes, loads, solved)

    def _split(self, boxes: list[Array], rows: Array) -> list[Array]:
        """Views (boxes, s, r) of the rows (rows, r) of each level."""
        shapes = [(len(b), v.inner.shape[1]) for b, v in zip(boxes, self.tree.levels, strict=True)]
        parts = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [
            part.reshape(*shape, rows.shape[1]) for part, shape in zip(parts, shapes, strict=True)
        ]

    def expand(self, boxes: list[Array], solved: Array) -> Array:
        """The way down: the solutions (nodes, r) from their z (rows, r), in its precision."""
        field = np.zeros((math.prod(self.tree.shape), solved.shape[1]), solved.dtype)
        extensions = self._single if solved.dtype == np.complex64 else self.extensions
        parts = zip(self.tree.levels, extensions, boxes, self._split(boxes, solved), strict=True)
        for level, extension, reached, own in reversed(list(parts)):
            size = max(1, BATCH_ENTRIES // (max(1, level.ring.shape[1]) * field.shape[1]))
            for start in range(0, len(extension), size):
                batch = slice(start, start + size)
                values = extension[batch] @ field.take(level.ring[batch], axis=0)
                here = slice(*np.searchsorted(reached, (start, start + size)))
                values[reached[here] - start] += own[here]
                field[level.inner[batch]] = values
        return field

    def solve(self, nodes: Array, right: Array, wanted: Array) -> Array:
        """The solutions (w, r) at the `wanted` nodes, for right-hand sides (m, r) on `nodes`."""

        def batch(columns: slice) -> Array:
            up = self.condense(nodes, right[:, columns])
            return self.expand(up.boxes, up.solved)[wanted]

        return np.hstack(self.tree.spread(batch, column_batches(right.shape[1])))
