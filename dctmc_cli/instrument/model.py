"""The blocks of one scan's instrument, put together."""

from typing import ClassVar

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Block
from dctmc_cli.instrument.blocks import BLOCKS
from dctmc_cli.instrument.corrections import Calibration, Correction
from dctmc_cli.numerics import Array

#: The parameters of each block that is in use, by its name.
Values = dict[str, Array]


class Instrument:
    """For the `data` as recorded, with the named `blocks`, of which some may be `required`."""

    #: The blocks that such an instrument can have.
    kinds: ClassVar[dict[str, type[Block]]] = BLOCKS
    #: Whether each detector is a channel, with errors of its own.
    has_channels: ClassVar[bool] = True

    def __init__(
        self, data: Measurements, blocks: tuple[str, ...], required: tuple[str, ...] = ()
    ) -> None:
        self.data, self.required = data, required
        self.blocks = {name: kind(data) for name, kind in self.kinds.items() if name in blocks}

    def estimates(self) -> Values:
        """Of the blocks that find something in the data alone."""
        found = {name: block.estimate() for name, block in self.blocks.items()}
        return {name: values for name, values in found.items() if values is not None}

    def ordered(self, values: Values) -> Values:
        return {name: values[name] for name in self.blocks if name in values}

    def geometry(self, values: Values) -> tuple[Survey, Array]:
        """The true survey and wavenumbers."""
        survey, wavenumbers = self.data.survey, self.data.wavenumbers
        for name, parameters in self.ordered(values).items():
            survey, wavenumbers = self.blocks[name].moved(parameters, survey, wavenumbers)
        return survey, wavenumbers

    def correction(self, values: Values) -> Correction:
        return self.calibration(self.ordered(values))

    def calibration(self, values: Values) -> Calibration:
        """Each term of a gain goes to the sources, the detectors or the pairs, by its shape."""
        (count, detectors, sources), geometry = self.data.scattered.shape, self.geometry(values)
        logs = [np.zeros((count, 1, sources), complex), np.zeros((count, detectors, 1), complex)]
        pairs: Array | None = None
        for name, parameters in values.items():
            block = self.blocks[name]
            for numbers, coefficients in [] if block.moves else block.terms(*geometry):
                term = np.broadcast_arrays(parameters[numbers] * coefficients, block.f)[0]
                if 1 in term.shape[1:]:
                    logs[term.shape[1] > 1] += term
                else:
                    pairs = term if pairs is None else pairs + term
        return Calibration(
            np.exp(logs[1][:, :, 0]),
            np.exp(logs[0][:, 0]),
            *geometry,
            fitted=tuple(dict.fromkeys(self.blocks[name].setting for name in values)),
            pair_gains=None if pairs is None else np.exp(pairs),
            blocks=tuple(values),
        )
