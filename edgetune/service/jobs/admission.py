"""Which requests a loop may take now. Each rule returns its objection in words, or None."""

from collections.abc import Mapping
from dataclasses import replace

from edgetune.service.actions.lease import Purpose
from edgetune.service.config.loop import Loop, copied_tags
from edgetune.service.documents import State
from edgetune.service.jobs.supervisor import LoopSupervisor


def busy(
    supervisor: LoopSupervisor, ignore: str | None = None, rollback: bool = False
) -> str | None:
    """The loop's own jobs, apart from the job `ignore`. An analysis delays no rollback."""
    loop, task = supervisor.loop, supervisor.task
    for job in supervisor.store.open.values():
        if job.state is State.NEEDS_ATTENTION and job.id != ignore and loop.is_used_by(job):
            where = "" if job.loop == loop.id else f", under the name {job.loop}"
            return (
                f"job {job.id} needs attention on this loop{where}. Check the loop in the PLC, "
                "then acknowledge the job"
            )
    if supervisor.analysis and not rollback:
        return f"the loop is busy with job {supervisor.analysis.job_id}"
    if task and task.job_id != ignore and not task.paused:
        return f"the loop is busy with job {task.job_id}"
    return None


class Neighbours:
    """The rules between loops: groups, and tags that two loops write."""

    def __init__(self) -> None:
        self._groups: dict[str, list[LoopSupervisor]] = {}
        self._groups_of: dict[str, list[str]] = {}
        self.copies: dict[str, str] = {}  # why a loop that shares a tag takes no job

    def update(self, supervisors: Mapping[str, LoopSupervisor], wanted: Mapping[str, Loop]) -> None:
        """A loop whose `wanted` configuration still waits is in its old groups and its new."""
        self._groups, self._groups_of, self.copies = {}, {}, {}
        for name, supervisor in supervisors.items():
            versions = (supervisor.loop, wanted.get(name, supervisor.loop))
            groups = {group for loop in versions for group in loop.settings.groups}
            self._groups_of[name] = sorted(groups)
            for group in groups:
                self._groups.setdefault(group, []).append(supervisor)
        loops = (each.loop for each in supervisors.values())
        # A group excuses a shared tag, but not one that a loop shares with its own new name.
        loops = (loop if loop.id in wanted else _ungrouped(loop) for loop in loops)
        for loop, role, owner in copied_tags(loops):
            problem = f"{owner.id} and {loop.id} both write the tag {loop.addresses[role]}"
            for name in (loop.id, owner.id):
                self.copies.setdefault(name, f"{problem}; correct the configuration")

    def objection(self, supervisor: LoopSupervisor, purpose: Purpose) -> str | None:
        """Why the loop gets no lease for `purpose` until another loop of its group is done."""
        for group in self._groups_of.get(supervisor.loop.id, ()):
            for other in self._groups[group]:
                if other is not supervisor and (doing := _in_the_way(other, purpose)):
                    return f"{other.loop.id}, also in group {group!r}, {doing}"
        return None


def _ungrouped(loop: Loop) -> Loop:
    return replace(loop, settings=loop.settings.model_copy(update={"groups": ()}))


def _in_the_way(other: LoopSupervisor, purpose: Purpose) -> str | None:
    # The analysis watches the block for a while, to check its profile.
    if other.is_tested or (other.analysis and purpose is Purpose.TEST):
        return "is being tested"
    if purpose is Purpose.TEST and (other.reserved or (other.task and not other.task.paused)):
        return "is getting a new tuning, or has one on probation"
    return None
