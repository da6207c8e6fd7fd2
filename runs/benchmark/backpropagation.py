"""ODTbrain's Rytov backpropagation, in the peers' environment: SCAN.npz IMAGE.npy."""

import json
import sys
import time

import numpy as np
import odtbrain

if __name__ == "__main__":
    scan = dict(np.load(sys.argv[1]))
    field, optics = scan["field"], (float(scan["wavelength"]), float(scan["index"]))
    began = time.perf_counter()
    given = odtbrain.sinogram_as_rytov(field), scan["angles"], *optics, float(scan["focus"])
    if field.ndim == 2:
        potential = odtbrain.backpropagate_2d(*given)
    else:
        potential = odtbrain.backpropagate_3d(*given, dtype=np.float32, onlyreal=True)
    index = odtbrain.odt_to_ri(potential, *optics).real
    print(json.dumps(time.perf_counter() - began))
    np.save(sys.argv[2], index.T / optics[1])
