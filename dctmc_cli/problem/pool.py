"""Where the pieces of an evaluation run: a few shots of one frequency each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dctmc_cli.numerics.threads import threaded_map


class Pool:
    """This process. A subclass has other processes, which are sent `fixed` only once."""

    #: Into how many pieces work should be cut, at least.
    workers = 1
    #: Whether its work runs in this process, and so can be given arrays that are on a device.
    local = True

    def map(
        self,
        function: Callable[[Any, Any, Any], Any],
        fixed: Any,
        shared: Any,
        pieces: Sequence[Any],
        threads: bool = False,
    ) -> list[Any]:
        """function(fixed, shared, piece) for each piece, in order; side by side with `threads`."""
        run = partial(function, fixed, shared)
        return threaded_map(run, pieces) if threads else list(map(run, pieces))
