"""Which suspect, if any, explains the held-out data better than all the others do."""

from dataclasses import dataclass

#: Two explanations tie unless one leaves under BETTER times the other's misfit.
BETTER = 0.8


@dataclass(frozen=True)
class Explanation:
    """A suspect of some `kind`, and the `misfit` of the held-out data once it is undone.

    The `sentence` names it. It is None if the fitted values turn out to be no mistake, and empty
    for what is no mistake of the user's. A `flexible` one has many more unknowns than the others.
    """

    kind: str
    misfit: float
    sentence: str | None
    flexible: bool = False


def winner(explanations: list[Explanation]) -> Explanation | None:
    """They come from the simplest on. A flexible one can mimic the others, so it loses a tie."""
    named = [own for own in explanations if own.sentence is not None]
    least = min((own.misfit for own in named), default=0)
    close = [own for own in named if BETTER * own.misfit <= least]
    close = [own for own in close if not own.flexible] or close
    return close[0] if len({own.kind for own in close}) == 1 and close[0].sentence else None
