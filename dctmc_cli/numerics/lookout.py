"""When an iterative solve asks its device how far it has got."""

import math

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import on_host

#: The next look comes after SHARE of the steps that the rate so far predicts, and within LONGEST.
SHARE, LONGEST = 2 / 3, 8


class Lookout:
    """For a solve that has to lower its residuals by about the factor `tolerance`.

    A look stops a GPU's queue of work, and a step too many wastes a product. On the host a look
    costs nothing. A shot that has converged must stand still, so that the looks change no result.
    """

    def __init__(self, tolerance: float) -> None:
        self._span, self._steps, self._next = -math.log(tolerance), 0, 1

    def sees_end(self, excess: Array) -> bool | None:
        """After a step: whether no residual is over its goal, or None if no look is due.

        `excess` (shots,) is each residual over its goal, and 0 for a shot that has converged.
        """
        self._steps += 1
        if self._steps < self._next:
            return None
        worst = float(namespace(excess).max(excess))
        if worst > 1 and not on_host(excess):
            left = math.log(worst)
            needed = self._steps * left / max(self._span - left, 1e-9)
            self._next = self._steps + int(min(SHARE * needed, 2 * self._steps, LONGEST))
        return not worst > 0
