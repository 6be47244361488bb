"""Anything that users, the network and the plant can do to the service, in any order."""

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from edgetune.service.documents import TESTING, State
from tests.campaign.faults import READS
from tests.machine.rig import LOOPS, Rig
from tests.machine.scenes import SCENES, set_scene

FITTING = dict.fromkeys(TESTING, ("abort",)) | {
    State.PROPOSED: ("approve", "approve", "approve", "propose", "reject"),
    State.APPLYING: ("rollback", "verify"),
    State.PROBATION: ("verify", "rollback", "abort"),
    State.APPLIED: ("verify", "rollback"),
    State.NEEDS_ATTENTION: ("acknowledge", "keep trying", "rollback"),
    State.ABORTED: ("rollback",),
    State.EXPIRED: ("propose",),
    State.REJECTED: ("propose",),
}
MOVING = {
    State.PROPOSED: ("approve", "approve", "start"),
    State.PROBATION: ("misbehave", "verify", "rollback"),
    State.APPLIED: ("verify", "rollback", "start"),
}
WIRE_FAULTS = ("refuse", "silent", "mute")
BLOWS = (*WIRE_FAULTS, "crash", "stop")
REQUESTS = sorted({what for fitting in FITTING.values() for what in fitting})

loops = st.sampled_from(LOOPS)
picks = st.integers(0, 59)
disk_delays = st.sampled_from((0.0, 0.05, 0.4))
instants = st.sampled_from((0.0, 0.001, 0.005, 0.01, 0.02))
# What follows each action: so many seconds, or so many writes, transactions and changes of state.
pauses = st.one_of(
    st.sampled_from((0.0, 0.001, 0.005, 0.02, 0.1, 0.3, 1.0, 2.5, 6.0)), st.integers(1, 12)
)


class ServiceMachine(RuleBasedStateMachine):
    """No rule has a precondition, so what is drawn never depends on what the service did."""

    def __init__(self, reached):
        super().__init__()
        self.rig, self.reached = Rig(), reached  # a Counter, over all examples

    @initialize(scenes=st.tuples(*[st.sampled_from(SCENES)] * 2), first=loops, disk=disk_delays)
    def begin(self, scenes, first, disk):
        for loop, scene in zip(sorted(LOOPS, key=first.__ne__), scenes, strict=True):
            set_scene(self.rig, loop, scene)
        self.slow_the_disk(disk, 0.0)

    def _pause(self, pause):
        rig, referee = self.rig, self.rig.referee
        if isinstance(pause, int):
            goal = referee.steps + pause
            rig.until(lambda: referee.steps >= goal, 15)
        elif pause:
            rig.wait(pause)

    @rule(loop=loops, kind=st.sampled_from(("relay", "step", "setpoint")), pause=pauses)
    def start(self, loop, kind, pause):
        self.rig.start(loop, kind)
        self._pause(pause)

    @rule(what=st.sampled_from(REQUESTS), pick=picks, pause=pauses)
    def ask_anything(self, what, pick, pause):
        if jobs := list(self.rig.referee.jobs):
            self.rig.ask(what, jobs[-1 - pick % len(jobs)])
        self._pause(pause)

    @rule(asks=st.lists(st.tuples(picks, picks, pauses), min_size=1, max_size=3))
    def ask_what_fits(self, asks):
        for pick, choice, pause in asks:
            self._ask_what_fits(self.rig.referee.jobs.values(), pick, choice)
            self._pause(pause)

    @rule(pick=picks, choice=picks, pause=pauses)
    def decide_an_open_job(self, pick, choice, pause):
        self._ask_what_fits(self.rig.service.store.open.values(), pick, choice)
        self._pause(pause)

    def _ask_what_fits(self, jobs, pick, choice):
        if jobs := [job for job in jobs if job.state in FITTING]:
            job = jobs[-1 - pick % len(jobs)]
            self.rig.ask(FITTING[job.state][choice % len(FITTING[job.state])], job.id)

    @rule(pick=picks, asks=st.lists(st.tuples(picks, instants), min_size=2, max_size=4))
    def ask_at_once(self, pick, asks):
        """Several people press the buttons that one job showed them."""
        if jobs := [job for job in self.rig.referee.jobs.values() if job.state in FITTING]:
            job = jobs[-1 - pick % len(jobs)]
            for choice, pause in asks:
                self.rig.ask(FITTING[job.state][choice % len(FITTING[job.state])], job.id)
                self._pause(pause)

    @rule(
        loop=loops,
        choice=picks,
        upset=st.sampled_from((None, None, None, 0.0, 0.3, 0.55)),
        writes=st.integers(1, 7),
        blows=st.lists(st.sampled_from(BLOWS), min_size=1, max_size=2),
        healed=st.booleans(),
        asks=st.lists(st.tuples(pauses, picks, picks), max_size=3),
    )
    def interrupt(self, loop, choice, upset, writes, blows, healed, asks):
        """Faults in the midst of a loop's writes, and then people who deal with the outcome."""
        rig, referee = self.rig, self.rig.referee
        if upset is not None:  # so that a trip falls within the decision
            rig.upset(loop, 1.5)
            rig.wait(upset)
        goal = referee.writes + writes
        self._set_in_motion(loop, choice)
        rig.until(lambda: referee.writes >= goal, 15)
        for blow in blows:
            if blow in WIRE_FAULTS:
                rig.fail_wire(blow)
                rig.until(rig.service.needing_attention, 35)
            else:
                rig.restart(0.5, crash=blow == "crash")
        if healed:
            rig.fail_wire(None)
        for pause, pick, answer in asks:
            self._pause(pause)
            self._ask_what_fits(rig.service.store.open.values(), pick, answer)
        self._pause(0.01)
        rig.fail_wire(None)

    def _set_in_motion(self, loop, choice):
        jobs = [job for job in self.rig.referee.jobs.values() if job.loop == loop]
        latest = next((job for job in reversed(jobs) if job.state in MOVING), None)
        what = MOVING[latest.state][choice % len(MOVING[latest.state])] if latest else "start"
        if what == "start":
            self.rig.start(loop, ("relay", "step", "setpoint")[choice % 3])
        elif what == "misbehave":
            self.misbehave(loop, 30.0, 0.0)
        else:
            self.rig.ask(what, latest.id)

    @rule(seconds=st.sampled_from((0.002, 0.05, 1.0, 4.0, 12.0, 35.0, 60.0)))
    def pass_time(self, seconds):
        self._pause(seconds)

    @rule(pause=pauses)
    def wait_for_a_new_state(self, pause):
        jobs = self.rig.referee.jobs
        before = list(jobs.values())
        self.rig.until(lambda: list(jobs.values()) != before, 45)
        self._pause(pause)

    @rule(
        fault=st.sampled_from(WIRE_FAULTS),
        seconds=st.sampled_from((0.3, 2.9, 6.0, 20.0, 45.0)),
        pause=pauses,
    )
    def lose_the_link(self, fault, seconds, pause):
        self.rig.fail_wire(fault)
        self.rig.clock.call_later(seconds, self.rig.fail_wire, None)
        self._pause(pause)

    @rule(pause=pauses)
    def heal_the_link(self, pause):
        self.rig.fail_wire(None)
        self._pause(pause)

    @rule(reads=st.one_of(st.just((0, 0, 0)), st.sampled_from(READS)), pause=pauses)
    def lag_reads(self, reads, pause):
        self.rig.lag_reads(*reads)
        self._pause(pause)

    @rule(delay=st.sampled_from((0.0, 2.0, 25.0)), pause=pauses)
    def slow_the_worker(self, delay, pause):
        self.rig.worker.delay = delay
        self._pause(pause)

    @rule(delay=disk_delays, pause=pauses)
    def slow_the_disk(self, delay, pause):
        """It widens each gap between a decision and its effect."""
        self.rig.referee.tell(f"disk delay: {delay}")
        self.rig.disk_delay = delay
        self._pause(pause)

    @rule(loop=loops, seconds=st.sampled_from((8.0, 30.0)), pause=pauses)
    def misbehave(self, loop, seconds, pause):
        self.rig.misbehave(loop)
        self.rig.clock.call_later(seconds, self.rig.misbehave, loop, 1.0)
        self._pause(pause)

    @rule(loop=loops, pause=pauses)
    def upset(self, loop, pause):
        self.rig.upset(loop, 1.5)
        self._pause(pause)

    @rule(loop=loops, mode=st.sampled_from(("auto", "manual")), pause=pauses)
    def operate(self, loop, mode, pause):
        self.rig.operate(loop, mode)
        self._pause(pause)

    @rule(crash=st.booleans(), downtime=st.sampled_from((0.0, 1.0, 3.2, 10.0)), pause=pauses)
    def restart(self, crash, downtime, pause):
        self.rig.restart(downtime, crash)
        self._pause(pause)

    @invariant()
    def no_promise_is_broken(self):
        self.reached["steps"] += 1
        self.rig.referee.check()

    def teardown(self):
        with self.rig as rig:
            if not rig.breaches:
                rig.settle()
                self.reached.update(rig.referee.reached, examples=1)
                rig.referee.check()
