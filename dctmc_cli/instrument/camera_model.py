"""A camera's blocks, put together."""

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.instrument.blocks import CAMERA_BLOCKS
from dctmc_cli.instrument.blocks.backgrounds import Backgrounds
from dctmc_cli.instrument.blocks.curvature import Curvature
from dctmc_cli.instrument.blocks.ripples import Ripples
from dctmc_cli.instrument.corrections import Alignment
from dctmc_cli.instrument.model import Instrument, Values


class CameraInstrument(Instrument):
    kinds, has_channels = CAMERA_BLOCKS, False

    def correction(self, values: Values) -> Alignment:
        values = self.ordered(values)
        survey, block = self.geometry(values)[0], self.blocks.get("backgrounds")
        assert isinstance(survey, CameraSurvey)
        backgrounds = np.zeros((*self.data.scattered.shape[::2], survey.ndim), complex)
        if isinstance(block, Backgrounds) and "backgrounds" in values:
            backgrounds = block.coefficients(values["backgrounds"])
        bowl, curvature = self.blocks.get("curvature"), None
        if isinstance(bowl, Curvature) and "curvature" in values:
            curvature = bowl.logarithm(values["curvature"])
        light, ripples = self.blocks.get("ripples"), None
        if isinstance(light, Ripples) and "ripples" in values:
            ripples = values["ripples"].reshape(-1, *light.counts)
        shift = np.zeros(survey.ndim) + survey.camera.shift
        lens = survey.shifts, survey.aberration, survey.camera.sine
        return Alignment(
            backgrounds,
            shift,
            tuple(values),
            curvature,
            *lens,
            ripples,
            survey.illumination if "directions" in values else None,
        )
