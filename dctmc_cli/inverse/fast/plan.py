"""What `fast` does, in order. docs/method.md describes each part under the same number."""

from dctmc_cli.appraisal.verdict import Verdict, judge
from dctmc_cli.errors import InputError
from dctmc_cli.inverse.descent.held_out import validated
from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.descent.tasks import Candidate, Steps, best_of
from dctmc_cli.inverse.fast.refine import refine
from dctmc_cli.inverse.fast.rival import MetalRival
from dctmc_cli.inverse.fast.search import OutOfRoom, Search
from dctmc_cli.inverse.fast.strategies import strategies_for
from dctmc_cli.inverse.fast.trust import LOST, believed, hopeless, nearly_exact, verdict_on
from dctmc_cli.model.fields import Model

NO_ROOM = (
    "grid.shape: these data do not narrow down the support, and the whole grid does not fit in "
    "memory; raise --max-memory, or use a coarser grid"
)
TWO_CYCLES = (
    "the image may be a cycle off: at these frequencies, others fit the data about as well. Add a "
    "lower frequency, or give a rough image with --start"
)


def fast(stages: Stages, start: Model | None, taken_over: bool) -> Steps[tuple[Candidate, Verdict]]:
    """Each `yield from` runs descents, and may be left and taken up again between their steps."""
    search = Search(stages, None if start is None else start.chi, taken_over)
    ends = list[Candidate]()
    metal = MetalRival(stages)
    if not taken_over and metal.is_likely:
        trial = yield from search.trial()
        if trial.misfit > LOST and (won := metal.winner(trial)):
            return won
    try:
        for strategy in filter(search.has_room, strategies_for(stages, search.descent_is_first)):
            if strategy.exacting and not nearly_exact(ends):
                continue
            if strategy.descend:
                # 1. A weak target yields to first-order steps, whose image shows its support.
                rough = yield from search.descend(strategy)
            else:
                # 2. Otherwise the data show the support, 3. and T is completed on it.
                rough = yield from search.complete(strategy, search.support(strategy))
            # No dielectric explains metal, except by resonating in single voxels.
            if rough.misfit > LOST and (won := metal.winner(best_of([*ends, rough]))):
                return won
            # 4. Newton steps finish the image, and its support is repaired.
            ends.append((yield from search.finish(strategy, rough)))
            ends = search.without_ripples(ends) if strategy.start == "body" else ends
            if won := metal.winner(best_of(ends)):
                return won
            # 5. Another strategy is tried only while there is doubt, and hope.
            sure = believed(stages, strategy, ends) or search.vouches_for(best_of(ends))
            if sure or hopeless(strategy, ends):
                break
    except OutOfRoom as stop:
        return best_of([*ends, stop.candidate]), Verdict(False, stop.reason, limited=True)
    if not ends:
        raise InputError(NO_ROOM)
    best = best_of(ends)
    if search.is_ambiguous(best) and verdict_on(stages, best).explained:
        return best, Verdict(False, TWO_CYCLES)
    if verdict_on(stages, best).explained:
        # 6. A prior that suits the target better may replace the total variation.
        refined = yield from refine(stages, best)
        best = best if refined is best else validated(refined, best)
    elif search.vouches_for(best):
        return best, judge(stages.problem, best.image, best.misfits, unique=True)
    return best, verdict_on(stages, best)
