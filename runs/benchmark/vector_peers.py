"""A peer's total field (3, …) for the wave x̂·e^{ikz}, in its environment: SCENE.npz FIELD.npy NAME.

Lengths are in wavelengths.
"""

import json
import sys
import time

import numpy as np

LAYER = 3.0


def macromax(library, contrast, incident, spacing):
    pad = round(LAYER / spacing)
    grid = library.Grid(np.add(contrast.shape, 2 * pad), spacing)
    solution = library.solve(
        grid,
        vacuum_wavelength=1.0,
        source_distribution=np.pad(
            (2 * np.pi) ** 2 * contrast * incident, [(0, 0), *[(pad, pad)] * 3]
        ),
        epsilon=np.pad(1 + contrast, pad, constant_values=1),
        bound=library.bound.LinearBound(grid, thickness=LAYER, max_extinction_coefficient=0.25),
        callback=lambda own: own.residue > 2e-4,
        dtype=np.complex64,
    )
    return incident + solution.E[:, pad:-pad, pad:-pad, pad:-pad]


def torchgdm(library, contrast, incident, spacing):
    """Its lengths are in nanometres, and it factorizes a dense system."""
    inside, step = contrast != 0, 1000 * spacing
    places = step * (np.argwhere(inside) - (np.array(contrast.shape) - 1) / 2)
    materials = [library.materials.MatConstant(complex(1 + own)) for own in contrast[inside]]
    body = library.struct3d.StructDiscretized3D(
        places.astype(np.float32),
        step=step,
        materials=materials,
        on_distance_violation="ignore",
        radiative_correction=True,
    )
    wave = library.env.freespace_3d.PlaneWave(e0p=-1.0, e0s=0.0, inc_angle=0.0)
    simulation = library.Simulation(
        structures=[body],
        illumination_fields=[wave],
        environment=library.env.freespace_3d.EnvHomogeneous3D(env_material=1.0),
        wavelengths=[1000.0],
    )
    simulation.run(verbose=False, progress_bar=False)
    field = np.zeros_like(incident)
    field[:, inside] = simulation.fields_inside[1000.0].get_efield()[0].numpy().T
    return field


if __name__ == "__main__":
    scene, module = dict(np.load(sys.argv[1])), __import__(sys.argv[3])
    contrast, spacing = (4 * np.pi * scene["chi"]).astype(np.complex64), float(scene["spacing"])
    wave = np.zeros((3, *contrast.shape), np.complex64)
    wave[0] = np.exp(2j * np.pi * spacing * (np.arange(len(contrast)) - (len(contrast) - 1) / 2))
    began = time.perf_counter()
    total = globals()[sys.argv[3]](module, contrast, wave, spacing)
    print(json.dumps(time.perf_counter() - began))
    np.save(sys.argv[2], total)
