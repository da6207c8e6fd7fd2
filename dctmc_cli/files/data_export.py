"""A data set's arrays, under the names that `dctmc import` looks for."""

from dataclasses import asdict

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import MovingSurvey
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.sets import SceneSet
from dctmc_cli.numerics import Array

#: The variables of an export that `dctmc import` does not read, though they change what Φ means.
#: Each has the flag that states the same, if there is one.
UNREAD = {
    "plane_waves": "plane-waves",
    "polarization": "polarization",
    "errors": "errors",
    "source_orientations": "source-orientations",
    "detector_orientations": "detector-orientations",
    "element_width": "element-width",
    "background_permittivity": "permittivity",
    **dict.fromkeys(["camera_shape", "phaseless", "uncalibrated", "relative", "picks", "bulk"]),
}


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
        "plane_waves": survey.plane_waves or None,
        "measured": survey.measured,
        "phaseless": survey.phaseless or None,
        "uncalibrated": data.uncalibrated or None,
        **{key: getattr(data, key) for key in ("length_unit", "polarization", "relative")},
        "background_speed": data.wave_speed,
    }
    if data.permittivity and data.hertz is not None:
        named["background_permittivity"] = data.permittivity.at(data.hertz)
    if tissue := data.tissue:
        named["bulk"] = tissue.absorption, tissue.scattering, tissue.index
        named[f"boundaries_{'xyz'[tissue.axis]}"] = tissue.ends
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
