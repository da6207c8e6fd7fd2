"""What a learned prior adds to a finished result: its error bars, or why it was not used."""

from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal.bars.information import local_power
from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.inverse.learned import LearnedState
from dctmc_cli.learning.prior import LearnedPrior
from dctmc_cli.priors.base import height
from dctmc_cli.runner.result import Result

#: The body is where |χ| is over BODY times its typical size.
BODY = 0.1


def with_learned(result: Result, prior: LearnedPrior, end: LearnedState) -> Result:
    """The errors on held-out examples take the place of those of noise and unmeasured detail.

    The broad errors, of the model and of blind spots, are no prior's doing, and so stay. The others
    come back, as far as they are larger, if the scan's score is unusual among the examples', and
    then reach to the default prior's image. Where the test is weak they come back in the body,
    whatever the score.
    """
    if end.variances is None:
        caveat = Caveat(
            "default-prior",
            f"this is the default prior's image, and not the learned one's, since {end.objection}",
        )
        return result if result.exit_code else replace(result, caveats=(*result.caveats, caveat))
    if result.uncertainty is None or result.broad_share is None:
        return result
    assert prior.record is not None and end.change is not None
    doubt = np.interp(end.score, (prior.record.usual, prior.record.rare), (0, 1))
    bars = [bar for bar in (result.uncertainty, result.absorption_uncertainty) if bar is not None]
    own, share = np.square(bars[: prior.parts]), result.broad_share
    body = (sizes := np.abs(result.chi)) > BODY * height(sizes)
    unlike = np.maximum(doubt, prior.weakness * body) * (1 - share) * own
    unlike += doubt * local_power(end.change[: len(own)])
    # Only a voxel that is fixed has had no bar.
    deviations = np.sqrt(share * own + np.maximum(end.variances[: len(own)], unlike)) * (own > 0)
    if len(own) > 1:
        result = replace(result, absorption_uncertainty=deviations[1])
    return replace(
        result,
        uncertainty=deviations[0],
        broad_share=(share * own[0] / np.maximum(deviations[0] ** 2, 1e-300)).astype(np.float32),
        error_spectrum=prior.record.spectrum,
    )
