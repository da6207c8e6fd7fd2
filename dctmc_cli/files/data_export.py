"""A data set's arrays, under the names that `dctmc import` looks for."""

from dataclasses import asdict

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import MovingSurvey
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.sets import SceneSet
from dctmc_cli.numerics import Array


def data_variables(content: Dataset | SceneSet, quantity: Quantity) -> dict[str, Array]:
    """Φ (frequencies, detectors, sources) with its geometry, and the truth as that `quantity`.

    Of a set, Φ and the truth have a first axis of scenes.
    """
    data = content.first if isinstance(content, SceneSet) else content
    survey, truth = data.measurements.survey, data.truth
    named = {
        "scattered": content.scattered,
        "errors": data.measurements.errors,
        "wavenumbers": data.measurements.wavenumbers,
        "hertz": data.hertz,
        "sources": survey.sources,
        "detectors": survey.spreads if isinstance(survey, MovingSurvey) else survey.detectors,
        "source_kind": "plane-wave" if survey.plane_waves else "point",
        "measured": survey.measured,
        "uncalibrated": data.uncalibrated or None,
        **{key: getattr(data, key) for key in ("length_unit", "polarization", "relative")},
        "background_speed": data.wave_speed,
    }
    if survey.orientations:
        named["source_orientations"], named["detector_orientations"] = survey.orientations
    if survey.face:
        named["element_width"] = survey.face.width
    if isinstance(survey, CameraSurvey):
        named |= {f"camera_{key}": value for key, value in asdict(survey.camera).items()}
        named["rotations"] = survey.rotations
    if data.picks:
        named |= {"picks": data.picks.times, "pick_errors": data.picks.errors}
    if truth is not None:
        chi = truth.chi
        if isinstance(content, SceneSet):
            chi, named["seed"] = content.chi, content.seeds
        named["true_density"] = truth.density
        named[f"true_{quantity.name.replace('-', '_')}"] = quantity.of_matter(chi, truth.density)
        named |= dict(zip("xyz", truth.grid.axes() if truth.grid else (), strict=False))
    return {name: np.asarray(value) for name, value in named.items() if value is not None}
