"""A peer's scattered field, in the peers' environment: SCENE.npz FIELD.npy NAME THRESHOLD [cuda].

Both peers sum the convergent Born series. Lengths are in wavelengths.
"""

import json
import sys
import time

import numpy as np

LAYER = 2.0
ON_GPU = sys.argv[5:] == ["cuda"]


def wavesim(permittivity, source, spacing, threshold):
    from wavesim.simulate import simulate

    settings = {"boundary_width": LAYER, "use_gpu": ON_GPU, "threshold": threshold}
    return simulate(permittivity, [(source, [0, 0, 0])], 1.0, spacing, **settings)[0]


def macromax(permittivity, source, spacing, threshold):
    import macromax
    from macromax import backend

    backend.config(type="torch", device="cuda" if ON_GPU else "cpu")
    pad = round(LAYER / spacing)
    grid = macromax.Grid(np.add(source.shape, 2 * pad), spacing)
    solution = macromax.solve(
        grid,
        vacuum_wavelength=1.0,
        source_distribution=np.pad(source, pad),
        epsilon=np.pad(permittivity, pad, constant_values=1),
        bound=macromax.bound.LinearBound(grid, thickness=LAYER, max_extinction_coefficient=0.25),
        callback=lambda own: own.residue > threshold,
        dtype=np.complex64,
    )
    return solution.E[0, pad:-pad, pad:-pad, pad:-pad]


if __name__ == "__main__":
    scene = dict(np.load(sys.argv[1]))
    contrast = (4 * np.pi * scene["chi"]).astype(np.complex64)
    source = (2 * np.pi) ** 2 * contrast * scene["incident"]
    # The first solve on a GPU also loads CUDA and plans the FFTs, which is not to count.
    for _ in range(1 + ON_GPU):
        began = time.perf_counter()
        field = globals()[sys.argv[3]](
            1 + contrast, source, float(scene["spacing"]), float(sys.argv[4])
        )
        field = getattr(field, "d", field)
        field = field.get() if hasattr(field, "get") else np.asarray(field)
    print(json.dumps(time.perf_counter() - began))
    np.save(sys.argv[2], field)
