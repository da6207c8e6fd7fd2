"""How transducers enter a `Mesh`: as a band-limited point inside it, or through the box's rim."""

import numpy as np
from scipy import ndimage, sparse

from dctmc_cli.physics import Array
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.medium import Medium, Surface
from dctmc_cli.physics.mesh import Mesh
from dctmc_cli.physics.rim import REACH
from dctmc_cli.physics.survey import Survey

#: A point spreads over so many nodes each way, and is right for waves up to that K·h.
TAPS, BAND = 5, 1.9
#: A row of nodes nearer to the surface than this many cells is on it.
ON_SURFACE = 0.05


def box_around(grid: Grid, survey: Survey, medium: Medium, spacing: float, margin: int) -> Grid:
    """Voxels of that `spacing`, over the grid with a `margin` and the transducers near it.

    Where the medium goes on, that is all of them. The box reaches a free surface, and ends there.
    """
    corner = np.array([axis[0] for axis in grid.axes()])
    places = (survey.positions - corner) / spacing
    low = np.full(2, -float(margin))
    high = np.ceil((np.array(grid.shape) - 1) * grid.spacing / spacing - 1e-9) + margin
    while True:
        if surface := medium.surface:
            level = (surface.level - corner[surface.axis]) / spacing
            if surface.side > 0:
                low[surface.axis] = np.ceil(level + ON_SURFACE)
            else:
                high[surface.axis] = np.floor(level - ON_SURFACE)
        near = np.all((places > low - REACH) & (places < high + REACH), axis=1) | medium.extend
        if not near.any():
            break
        low = np.minimum(low, np.floor(places[near].min(axis=0)) - TAPS)
        high = np.maximum(high, np.ceil(places[near].max(axis=0)) + TAPS)
        places = places[~near]
    shape = tuple(int(n) for n in high - low + 1)
    return Grid(shape, spacing, tuple((corner + spacing * (low + high) / 2).tolist()))


def _taps(mesh: Mesh, axis: int, place: float, surface: Surface | None) -> tuple[Array, Array]:
    """Nodes along an axis, and weights that give each wave of the band its value at the `place`.

    This is the least-squares form of a windowed sinc. The weights also hold the root of the
    scheme's mass, so that a point has the right strength at any local speed.
    """
    along, waves = mesh.axes[axis], np.linspace(0, BAND, 25)
    spacing = along[1] - along[0]
    wanted = int((place - along[0]) // spacing) + np.arange(1 - TAPS, TAPS + 1)
    nodes = wanted[(wanted > 0) & (wanted < len(along) - 1)]
    points, root = (
        np.append(along[nodes], place),
        np.sqrt(1 - 4 * mesh.scheme.mass * np.sin(waves / 2) ** 2 + 0j),
    )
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
    strength = 4 * np.pi * mesh.kh**2 * np.sqrt(mesh.scheme.rest + 0j)
    entries = (
        strength * np.concatenate(values),
        np.concatenate(rows),
        np.cumsum([0, *map(len, rows)]),
    )
    return sparse.csc_array(entries, shape=(np.prod(mesh.tree.shape), len(positions)))


def _through_rim(
    mesh: Mesh, box: Grid, lights: Survey, surface: Surface | None
) -> sparse.csc_array:
    """M·e on the rim, for the sources' known fields e cut off there, as in `rim`."""
    inside, live = np.zeros((2, *mesh.tree.shape), bool)
    inside[tuple(map(slice, mesh.first, mesh.first + box.shape))], live[1:-1, 1:-1] = True, True
    around = np.ones((3, 3))
    rim = ndimage.binary_dilation(inside, around) & ndimage.binary_dilation(live & ~inside, around)
    rim &= live
    near = ndimage.binary_dilation(rim, around) & inside
    points = np.column_stack([along[n] for along, n in zip(mesh.axes, near.nonzero(), strict=True)])
    k = mesh.kh / box.spacing
    fields = lights.incident(k, points) - (
        lights.incident(k, surface.mirrored(points)) if surface else 0
    )
    fields *= (1 if lights.plane_waves else box.spacing**2) / np.sqrt(mesh.scheme.gain + 0j)
    return mesh.empty()[:, near.ravel()].multiply(rim.reshape(-1, 1)) @ sparse.csc_array(fields.T)


def loads(
    mesh: Mesh, box: Grid, survey: Survey, surface: Surface | None
) -> tuple[Array, list[Array]]:
    """The nodes (m,) and the loads (m, count) of the detectors, then the sources if they differ.

    In the background r_dᵀM⁻¹r_s is 4πk²·G₀ in units of h, but for a term that no target changes.
    """
    sides = []
    receiving = Survey(survey.detectors, survey.detectors)
    for side in (receiving,) if survey.monostatic else (receiving, survey):
        reach = box.spacing * (np.array(box.shape) / 2 + 1)
        inside = np.all(np.abs(side.sources - box.center) < reach, axis=1) & (not side.plane_waves)
        parts = [_points(mesh, side.sources[inside], surface)] if inside.any() else []
        if not inside.all():
            lights = Survey(side.sources[~inside], side.detectors, side.plane_waves)
            parts.append(_through_rim(mesh, box, lights, surface))
        order = np.argsort(np.argsort(~inside, kind="stable"))
        sides.append(sparse.hstack(parts, format="csc")[:, order].tocsr())
    nodes = np.unique(np.concatenate([side.nonzero()[0] for side in sides]))
    return nodes, [side[nodes].toarray() for side in sides]
