"""A block of the instrument to a file."""

from dctmc_cli.instrument.block import Block
from dctmc_cli.instrument.blocks.axis import Axis
from dctmc_cli.instrument.blocks.backgrounds import Backgrounds
from dctmc_cli.instrument.blocks.bulk import Bulk
from dctmc_cli.instrument.blocks.curvature import Curvature
from dctmc_cli.instrument.blocks.delays import Delays
from dctmc_cli.instrument.blocks.directions import Directions
from dctmc_cli.instrument.blocks.drift import Drift
from dctmc_cli.instrument.blocks.focus import Focus
from dctmc_cli.instrument.blocks.gains import Gains
from dctmc_cli.instrument.blocks.positions import Positions
from dctmc_cli.instrument.blocks.pulse import Pulse
from dctmc_cli.instrument.blocks.pupil import Aberrations, Apodisation
from dctmc_cli.instrument.blocks.responses import Responses
from dctmc_cli.instrument.blocks.ripples import Ripples
from dctmc_cli.instrument.blocks.shifts import Shifts
from dctmc_cli.instrument.blocks.wave_speed import WaveSpeed

#: Those of transducers, by the names that plans and results give them. The later ones are the
#: first to be doubted.
BLOCKS: dict[str, type[Block]] = {
    "pulse": Pulse,
    "bulk": Bulk,
    "gains": Gains,
    "delays": Delays,
    "responses": Responses,
    "wave-speed": WaveSpeed,
    "positions": Positions,
    "drift": Drift,
}
#: The same for a camera.
CAMERA_BLOCKS: dict[str, type[Block]] = {
    "backgrounds": Backgrounds,
    "curvature": Curvature,
    "ripples": Ripples,
    "axis": Axis,
    "focus": Focus,
    "shifts": Shifts,
    "directions": Directions,
    "aberrations": Aberrations,
    "apodisation": Apodisation,
}
