"""Losses from which one frequency's gains are eliminated, by variable projection.

An image's steps then need not wait for the gains to follow. At their best, the gains' own change
adds nothing to the gradient. They are fitted without the held-out entries.
"""

import numpy as np

from dctmc_cli.data.gains import best_gains
from dctmc_cli.numerics import Array
from dctmc_cli.problem.loss import Comparison, Loss, Recorded


class FreePulse(Loss):
    linear = False

    def gains(self, total: Array, model: Array) -> Array:
        return np.asarray(np.vdot(model, total) / (np.vdot(model, model) or 1))

    def difference(self, data: Recorded, predicted: Array) -> Comparison:
        total, model = data.direct + data.field, data.direct + data.mask * predicted
        gains = data.mask * self.gains(total * ~data.held_out, model * ~data.held_out)
        return Comparison(total - gains * model, gains)


class FreeResponses(FreePulse):
    def gains(self, total: Array, model: Array) -> Array:
        return np.outer(*best_gains(total, model))


#: By the block that each eliminates. A later one eliminates those before it too.
PROJECTIONS: dict[str, type[Loss]] = {"pulse": FreePulse, "responses": FreeResponses}
