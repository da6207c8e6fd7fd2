"""How transducers enter a `Mesh`: through the box's rim, or as band-limited points inside it.

Cut an incident field e off at the box's edge. The empty stencil annihilates it except there and
next to a transducer, so r = M₀·e lives on those few *rim* nodes, and the total field in the box is
M⁻¹r. That needs a medium that changes only M's diagonal, or no transducer near the box.
"""

from functools import partial

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.acquisition.transducers import Points, Transducers
from dctmc_cli.model.background import Surface
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.finite_difference.mesh import Mesh

#: Beyond REACH cells from a transducer, the stencil leaves under 10⁻⁵ of its field's strength.
REACH = 7
#: A point spreads over TAPS nodes each way, and is right for waves with K·h ≤ BAND.
TAPS, BAND = 5, 1.9
#: A row of nodes within ON_SURFACE cells of the surface is on it.
ON_SURFACE = 0.05


def box_around(grid: Grid, survey: Survey, medium: Medium, spacing: float, margin: int) -> Grid:
    """Voxels of that `spacing` over the grid, with a `margin` and the transducers it must hold.

    Where the medium goes on, that is all of them. The box reaches a free surface, and ends there.
    """
    corner = np.array([axis[0] for axis in grid.axes()])
    places = (survey.positions - corner) / spacing
    # The edges and cells of a varying density reach beyond the grid.
    margin += 0 if medium.scalar else 2
    low = np.full(2, -float(margin))
    high = np.ceil((np.array(grid.shape) - 1) * grid.spacing / spacing - 1e-9) + margin
    while True:
        if surface := medium.background.surface:
            level = (surface.level - corner[surface.axis]) / spacing
            if surface.side > 0:
                low[surface.axis] = np.ceil(level + ON_SURFACE)
            else:
                high[surface.axis] = np.floor(level - ON_SURFACE)
        near = (
            np.all((places > low - REACH) & (places < high + REACH), axis=1)
            | medium.background.extend
        )
        if medium.scalar or not near.any():
            break
        low = np.minimum(low, np.floor(places[near].min(axis=0)) - TAPS)
        high = np.maximum(high, np.ceil(places[near].max(axis=0)) + TAPS)
        places = places[~near]
    shape = tuple(int(n) for n in high - low + 1)
    return Grid(shape, spacing, tuple((corner + spacing * (low + high) / 2).tolist()))


def _taps(mesh: Mesh, axis: int, place: float, surface: Surface | None) -> tuple[Array, Array]:
    """Nodes along an axis, and weights that give each wave of the band its value at the `place`.

    This is the least-squares form of a windowed sinc. The weights also hold the root of dμ/dz,
    so that a point has the right strength at any local speed.
    """
    along, waves = mesh.axes[axis], np.linspace(0, BAND, 25)
    spacing = along[1] - along[0]
    wanted = int((place - along[0]) // spacing) + np.arange(1 - TAPS, TAPS + 1)
    nodes = wanted[(wanted > 0) & (wanted < len(along) - 1)]
    points, root = np.append(along[nodes], place), np.sqrt(np.sinc(waves / np.pi))
    if surface and len(nodes) < len(wanted):
        values = np.sin(np.outer(waves, surface.depth(points) / spacing))
    else:
        phases = np.outer(waves, (points - place) / spacing)
        values, root = np.vstack([np.cos(phases), np.sin(phases)]), np.tile(root, 2)
    matrix = values[:, :-1]
    normal = matrix.T @ matrix + 1e-6 * np.eye(len(nodes))
    return nodes, np.linalg.solve(normal, matrix.T @ (root * values[:, -1]))


def _points(mesh: Mesh, positions: Array, surface: Surface | None) -> sparse.csc_array:
    rows, values = [], []
    for position in positions:
        (i, x), (j, y) = (_taps(mesh, axis, position[axis], surface) for axis in (0, 1))
        rows.append(np.add.outer(i * mesh.tree.shape[1], j).ravel())
        values.append(np.outer(x, y).ravel())
    strength = 4 * np.pi * mesh.kh**2 * np.sqrt(mesh.stencil.chord(1, 1))
    entries = (
        strength * np.concatenate(values),
        np.concatenate(rows),
        np.cumsum([0, *map(len, rows)]),
    )
    return sparse.csc_array(entries, shape=(np.prod(mesh.tree.shape), len(positions)))


def _through_rim(
    mesh: Mesh, box: Grid, side: Transducers, surface: Surface | None
) -> sparse.csc_array:
    """M₀·e on the rim."""
    inside, live = np.zeros((2, *mesh.tree.shape), bool)
    inside[tuple(map(slice, mesh.first, mesh.first + box.shape))], live[1:-1, 1:-1] = True, True
    grown = partial(ndimage.binary_dilation, structure=np.ones((3, 3)))
    nodes = np.stack(np.meshgrid(*mesh.axes, indexing="ij"), axis=-1)
    distance = KDTree(side.positions).query(nodes, distance_upper_bound=REACH * box.spacing)[0]
    rim = live & grown(inside) & (grown(live & ~inside) | np.isfinite(distance))
    near, k = grown(rim) & inside, mesh.kh / box.spacing
    fields = side.field(k, nodes[near])
    if surface:
        fields -= side.field(k, surface.mirrored(nodes[near]))
    cut = mesh.matrix(mesh.weights(1, np.ones(rim.shape)))[:, near.ravel()]
    return cut.multiply(rim.reshape(-1, 1)) @ sparse.csc_array(fields.T / side.unit(box))


def loads(mesh: Mesh, box: Grid, survey: Survey, medium: Medium) -> tuple[Array, list[Array]]:
    """The nodes (m,) and the loads (m, count) of the detectors, then the sources if they differ.

    In the background r_dᵀM⁻¹r_s is c·G₀ in units of h, but for a term that no target changes.
    """
    sides, reach = [], box.spacing * (np.array(box.shape) / 2 + 1)
    for side in (survey.receivers, survey.emitters)[: 2 - survey.monostatic]:
        inside, parts = np.zeros(len(side), bool), []
        if isinstance(side, Points) and not medium.scalar:
            inside |= np.all(np.abs(side.positions - box.center) < reach, axis=1)
            if inside.any():
                parts.append(
                    side[inside].read(lambda at: _points(mesh, at, medium.background.surface))
                )
        if not inside.all():
            parts.append(_through_rim(mesh, box, side[~inside], medium.background.surface))
        order = np.argsort(np.argsort(~inside, kind="stable"))
        sides.append(sparse.hstack(parts, format="csc")[:, order].tocsr())
    nodes = np.unique(np.concatenate([side.nonzero()[0] for side in sides]))
    return nodes, [side[nodes].toarray() for side in sides]
