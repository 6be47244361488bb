"""Runs an experiment's strokes until the tuning is pinned down, and then goes home."""

from collections.abc import Sequence
from dataclasses import dataclass

from edgetune.experiments import stroke
from edgetune.experiments.homing import go_home
from edgetune.experiments.rig import Moves, Rig
from edgetune.experiments.stroke import CRAMPED, Stroke

MIDWAY = 0.55  # of the shortest stroke: by then a turn has shown in the PV
# When to look again, over the strokes' time at the first look. Most tests end at one of the first.
LOOKS = (1.0, 1.1, 1.22, 1.4, 1.65, 2.0, 2.5, 3.2, 4.0, 5.0)
UNANSWERED_STROKES = 8  # with no estimate to go by, this many are enough


@dataclass(frozen=True)
class Round:
    """Strokes to alternate sides, after which an estimate is asked for."""

    depths: tuple[float, ...]  # of each stroke
    lingers: bool = False
    watched: bool = False  # ask during it instead, from when its first turn has shown


def run(rig: Rig, rounds: Sequence[Round]) -> Moves[tuple[str, ...]]:
    """Follow a probe with as many rounds as are needed. Returns the warnings."""

    def sufficient() -> bool:
        return rig.estimate is not None and rig.estimate.sufficient

    def unanswered() -> bool:
        return rig.estimate is None and len(rig.strokes) > UNANSWERED_STROKES

    side = rig.lead
    for number, strokes in enumerate(rounds):
        if strokes.watched:
            spent = sum(rig.strokes)
            first = spent + MIDWAY * min(rig.strokes)
            rig.ask_for_estimates(look * first - spent for look in LOOKS)
        elif number:
            rig.ask_for_estimates([0.0])
        for depth in strokes.depths:
            side = -side
            rig.progress += (0.95 - rig.progress) / 3
            yield from stroke.make(rig, Stroke(side, depth, strokes.lingers), sufficient)
            if sufficient() or rig.must_end or (strokes.watched and unanswered()):
                break
        if sufficient() or rig.must_end or unanswered():
            break
    cut_short = rig.out_of_time and not sufficient()
    rig.ask_for_estimates([])
    yield from go_home(rig)
    return _warnings(rig, cut_short)


def _warnings(rig: Rig, cut_short: bool) -> tuple[str, ...]:
    warnings = []
    if cut_short:
        warnings.append("The time limit cut the test short. Raise max_duration for a surer model.")
    if rig.crowded:
        warnings.append(
            "The test ended early, as the controller needed nearly all the output's room. "
            "Widen the output limits, or test when the load is steady."
        )
    reaches = [rig.lever.reach(side) for side in (1, -1)]
    if min(reaches) < CRAMPED * max(reaches):
        warnings.append(
            "The test was one-sided, for want of room on the other side: the model holds only "
            f"{'above' if reaches[0] > reaches[1] else 'below'} the PV's present value."
        )
    return tuple(warnings)
