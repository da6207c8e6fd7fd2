"""Small 3D scenes with point transducers and antennas."""

from functools import partial
from typing import Any

import numpy as np
from bodies import Array, Ball, grid_of, painted, with_noise
from field_scans import LIQUID, tissue
from judging import Scan, inversion, simulated
from mie import scattered_wave, spiral
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from series import bowl, layered_field, plane, sphere_field

from dctmc_cli import api


def _turn(random: Generator) -> Array:
    return Rotation.from_quat(random.standard_normal(4)).as_matrix()


def layered_ball(
    random: Generator, width: float, sources: int, detectors: int, **solver: Any
) -> Scan:
    """In a bowl, from the series. It is about `width` wavelengths wide, with 4 voxels to each."""
    radius, center = width / 2 * random.uniform(0.92, 1), random.uniform(-0.2, 0.2, 3)
    core, shell = 1 + random.uniform([-0.2, 0.15], [-0.1, 0.25]) / max(width, 4)
    layers, k = [(radius / 2, core, 1), (radius, shell, 1)], 2 * np.pi * np.array([0.5, 1])
    turn, reach = _turn(random), 0.9 * width + 1.5
    ends = bowl(sources, reach, 0.7) @ turn, bowl(detectors, 1.03 * reach, 0.7) @ turn
    field = with_noise(
        random, np.array([layered_field(own, layers, center, *ends) for own in k]), 0.01
    )
    grid = grid_of([int(4 * width + 4)] * 3, 0.25)
    truth = painted(grid, [Ball(center, size, index**2) for size, index, _ in layers[::-1]])
    load = partial(api.from_arrays, *ends, scattered=field, wavenumbers=k)
    return inversion({"grid": grid, "solver": solver}, load, truth)


def near_field(random: Generator) -> Scan:
    """A ball between two planes, far below a wavelength wide, from the series."""
    ball = Ball(random.uniform(-0.5, 0.5, 3), random.uniform(1.8, 2.2), random.uniform(1.8, 2.4))
    ends = [plane(9, z) * [*random.uniform(1.1, 1.3, 2), 1] for z in (-4, 4)]
    field = sphere_field(0.3, ball.radius, ball.chi, ball.center, *ends)[None]
    grid = grid_of([8, 8, 6], 1.0)
    load = partial(
        api.from_arrays, *ends, scattered=with_noise(random, field, 0.003), wavenumbers=0.3
    )
    return inversion({"grid": grid}, load, painted(grid, [ball]))


def paper(random: Generator, **solver: Any) -> Scan:
    """Two boxes between two planes. As in the paper, the data are exact and its own model's."""
    boxes = [
        {"kind": "box", "center": (side * np.append(random.integers(1, 3, 2), 0.5)).tolist()}
        | {"size": [2, 2, 1], "value": random.uniform(0.6, 1)}
        for side in (-1, 1)
    ]
    planes = [
        {"kind": "plane", "shape": [9, 9], "spacing": random.uniform(0.9, 1.1), "z": z}
        for z in (-2.5, 2.5)
    ]
    made = {"medium": {"wavenumber": 0.2}, "sources": planes[0], "detectors": planes[1]}
    made |= {"grid": grid_of([8, 8, 4], 1.0), "target": {"contrast": 0.15, "shapes": boxes}}
    return simulated({"grid": made["grid"], "solver": solver}, api.simulate(made))


def papers_small_target(random: Generator) -> Scan:
    """At its highest contrast. The paper fixes the body and the planes, so a seed draws noise."""
    noise = {"level": 0.001, "seed": int(random.integers(2**31))}
    config = {"target": {"kind": "small", "contrast": 1.75}, "noise": noise}
    return simulated(config, api.simulate(config))


def dipoles(random: Generator, side: int, count: int, hertz: list[float]) -> Scan:
    """Dispersive fat among dipoles in a coupling liquid, from a grid twice as fine."""
    grid, turn = grid_of([side] * 3, 5e-3), _turn(random)
    places, along = (part @ turn for part in spiral(count, 4.7e-3 * side))
    around = {"kind": "points", "positions": places.tolist()}
    body = {"kind": "sphere", "center": random.uniform(-2e-3, 2e-3, 3).tolist()}
    body |= {"radius": (side * random.uniform(1.6e-3, 1.9e-3, 3)).tolist()}
    made = {
        "medium": {"frequency": hertz, "permittivity": LIQUID},
        "target": {"shapes": [body | {"permittivity": tissue(random, 4, 6, 0.1)}]},
        "sources": around,
        "detectors": around,
        "orientations": {"sources": along.tolist()},
        "noise": {"level": 0.005, "seed": int(random.integers(2**31))},
        "simulation": {"refine": 2},
    }
    return simulated({"grid": grid}, api.simulate(made | {"grid": grid}))


def polarised_waves(random: Generator) -> Scan:
    """A dielectric sphere in polarised plane waves, read by dipoles, from Mie's series. λ is 1."""
    ball = Ball(random.uniform(-0.05, 0.05, 3), random.uniform(0.3, 0.36), random.uniform(1.5, 1.9))
    k, turn, frames = 2 * np.pi, _turn(random), np.array([_turn(random) for _ in range(12)])
    places, along = (part @ turn for part in spiral(40, 1.5))
    # A frame's first row is the wave's polarisation, and its last row the direction of travel.
    columns = [
        np.exp(1j * k * frame[2] @ ball.center)
        * np.sum(
            along
            * (
                scattered_wave(
                    k, [(ball.radius, ball.permittivity)], (places - ball.center) @ frame.T
                )
                @ frame
            ),
            axis=1,
        )
        for frame in frames
    ]
    given = {"scattered": with_noise(random, np.transpose(columns)[None], 0.01), "wavenumbers": k}
    given |= {"source_orientations": frames[:, 0], "detector_orientations": along}
    grid = grid_of([10] * 3, 0.09)
    load = partial(api.from_arrays, frames[:, 2], places, plane_waves=True, **given)
    return inversion({"grid": grid}, load, painted(grid, [ball]))
