"""What is expected of an image before the data speak: a prior to a file."""

from dctmc_cli.priors.base import Flat, Prior
from dctmc_cli.priors.plateau import Plateau, Sharp
from dctmc_cli.priors.smooth import Smooth
from dctmc_cli.priors.tikhonov import Tikhonov
from dctmc_cli.priors.total_variation import TotalVariation

#: By the name that `solver.prior` gives them.
PRIORS: dict[str, Prior] = {
    "total-variation": TotalVariation(),
    "tikhonov": Tikhonov(),
    "none": Flat(),
}
#: Those that `fast` tries on a finished image.
REFINEMENTS: dict[str, Prior] = {"smooth": Smooth(), "plateau": Plateau(), "sharp": Sharp()}
