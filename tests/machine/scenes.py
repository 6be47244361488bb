"""Bringing a loop to a late stage by ordinary requests, which chance alone would seldom do."""

from edgetune.service.actions.lease import Purpose
from edgetune.service.documents import TESTING, State

SCENES = ("proposed", "probation", "paused", "applied", "tripping", "idle")


def set_scene(rig, loop, scene):
    """Returns the job's id. A neighbour's probation is waited out, since it bars a test."""
    if scene == "idle":
        return None
    neighbours = rig.service.registry.neighbours
    rig.until(lambda: not neighbours.objection(rig.service.supervisor(loop), Purpose.TEST))
    rig.until((started := rig.start(loop, "step")).done)
    job_id = started.result().id
    reach(rig, job_id, State.PROPOSED, passing=TESTING)
    if scene == "proposed":
        return job_id
    rig.ask("approve", job_id)
    reach(rig, job_id, State.PROBATION, passing=(State.PROPOSED, State.APPLYING))
    if scene == "paused":
        rig.wait(1.0)
        rig.operate(loop, "manual")
        rig.wait(1.0)
    elif scene == "applied":
        reach(rig, job_id, State.APPLIED, passing=(State.PROBATION,))
    elif scene == "tripping":
        rig.misbehave(loop)
        rig.clock.call_later(30.0, rig.misbehave, loop, 1.0)
        rig.wait(3.0)
    return job_id


def reach(rig, job_id, state, passing):
    rig.until(lambda: rig.job(job_id).state not in passing)
    assert rig.job(job_id).state is state, "\n".join(rig.referee.story)
