"""How far the plane in focus is from where it was stated to be."""

from dctmc_cli.instrument.camera_shift import CameraShift


class Focus(CameraShift):
    @property
    def axes(self) -> list[int]:
        return [self.survey.ndim - 1]
