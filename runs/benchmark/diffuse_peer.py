"""redbirdpy's image of a slab, in the peers' environment: SCENE.npz IMAGE.npy STEP LAMBDA STEPS.

It takes Gauss-Newton steps on the logarithm of the data, on tetrahedra STEP mm wide. It prints its
core-seconds, less those of making the mesh.
"""

import json
import sys
import time

import numpy as np
from scipy.interpolate import RegularGridInterpolator

# They print as they load, and as they work.
RESULT, sys.stdout = sys.stdout, sys.stderr

import iso2mesh  # noqa: E402
import redbirdpy as redbird  # noqa: E402

#: The mesh goes on for MARGIN mm beside the fibres, which is over a decay length.
MARGIN = 12


def image_of(scene, step, weight, steps):
    ends = np.abs(scene["sources"]).max(axis=0) + np.array([MARGIN, MARGIN, 0])
    axes = [np.linspace(-end, end, round(2 * end / step) + 1) for end in ends]
    node, elem = iso2mesh.meshgrid6(*axes)[:2]
    bulk = np.tile([*scene["bulk"], 0, 1.4], (len(node), 1))
    config = {"node": node, "elem": elem[:, :4], "seg": np.ones(len(elem), int), "omega": 0}
    config |= {
        "srcpos": scene["sources"],
        "srcdir": [0, 0, 1],
        "prop": np.vstack([[0, 0, 1, 1], bulk[0]]),
    }
    config |= {"detpos": scene["detectors"], "detdir": [0, 0, -1]}
    began = time.process_time()
    config, pairs = redbird.meshprep(config)
    start = {"prop": bulk, "isratio": True}
    settings = {"maxiter": steps, "lambda_": weight, "reform": "logphase", "report": False}
    found = redbird.runrecon(config, start, scene["ratio"], pairs, **settings)[0]["prop"][:, 0]
    seconds = time.process_time() - began
    values = found[np.lexsort(node.T[::-1])].reshape([len(axis) for axis in axes])
    return RegularGridInterpolator(axes, values)(scene["points"]), seconds


if __name__ == "__main__":
    image, seconds = image_of(np.load(sys.argv[1]), *map(json.loads, sys.argv[3:]))
    np.save(sys.argv[2], image)
    print(json.dumps(seconds), file=RESULT)
