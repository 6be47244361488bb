"""What can go wrong. Each fault takes the run that it strikes, and the seconds that it lasts."""

import asyncio
import math
from functools import partial

from edgetune_sim.blocks.block import Mode
from tests.campaign.stage import LOOP

# The lag, jitter and refresh time of reads, in seconds.
READS = ((0.1, 0, 0), (0.6, 0, 0), (2.0, 0, 0), (0, 0.5, 0), (0, 2.0, 0), (0, 0, 1.0), (1, 0, 1.0))


def abort(run, _):
    for job in run.service.store.open.values():
        run.stage.life.ask(run.service.abort(job.id, "cy"))


def ask_again(run, _):
    run.ask()


def shutdown(run, seconds):
    if run.stage.life.downtime is None:
        run.stage.life.downtime = seconds
        run.service.stop()


def crash(run, seconds):
    if not run.stage.life.dead:
        run.stage.life.dead, run.stage.life.downtime = True, seconds


def stall(run, seconds):
    run.after(seconds, lambda: None)  # which tells the run when it is over
    asyncio.get_running_loop().stall(seconds)


def clock_jump(run, _):
    run.wall_clock.shift(run.random.choice([-1, 1]) * 3 * 86_400)


def bug(run, _):
    run.bug = True


def bug_in_a_write(run, _):
    """Once, in whatever is writing next: often a hand-back."""
    run.write_bug = True


def reads_lag(run, seconds):
    run.stage.lag_reads(*run.random.choice(READS))
    run.after(seconds, partial(run.stage.lag_reads, *run.script.reads))


def reads_stop(run, seconds):
    """The cache stands still, and then lags by more than any loop tolerates."""
    run.stage.lag_reads(6.0)
    run.after(seconds, partial(run.stage.lag_reads, *run.script.reads))


def tag_bad(run, seconds):
    tags = run.stage.configured.controller.tags
    run.stage.bad_tag = tags[run.random.choice(sorted(tags))]
    run.after(seconds, partial(setattr, run.stage, "bad_tag", None))


def download(run, _):
    """The PLC's program comes back with the values of its project."""
    run.stage.catch_up().block.retune(run.found.p, run.found.i, run.found.d)
    run.downloads.append(asyncio.get_running_loop().time())


def verify(run, _):
    for job in run.service.store.open.values():
        run.stage.life.ask(run.service.verify(job.id, "cy"))


def _while(owner, name, value, run, seconds):
    owner = getattr(run.stage, owner) if owner else run.stage
    run.after(seconds, partial(setattr, owner, name, type(value)()))
    setattr(owner, name, value)


def _disk(name, value, run, seconds):
    run.stage.disk_has_failed = True
    _while(None, name, value, run, seconds)


def link_reset(run, _):
    run.stage.life.link.up = False


def _wire(fault, run, seconds):
    run.stage.wire_fault = fault
    run.after(seconds, run.stage.heal_wire)


def _inject(fault, value, healthy, run, seconds):
    run.stage.catch_up().inject(**{fault: value})
    run.after(seconds, lambda: run.stage.catch_up().inject(**{fault: healthy}))


def permit_off(run, seconds):
    run.stage.catch_up().operate(permit=False)
    run.after(seconds, lambda: run.stage.catch_up().operate(permit=True))


def _parameter(outcome, run, seconds):
    """Once, or for a while."""
    block = run.stage.loop.block
    member = run.random.choice(block.PARAMETERS)
    bounds = sorted(share * block.tags[member] for share in (0.9, 1.1))
    fault = partial(run.stage.plc.fault_writes, f"{LOOP}.{member}")
    fault(outcome, low=bounds[0], high=bounds[1], times=run.random.choice([1, None]))
    run.after(seconds, partial(fault, "applied"))


def writes_refused(run, seconds):
    """One of the members that the service writes, the heartbeat and the mode among them."""
    tags = sorted({write.tag for write in run.stage.plc.writes} or run.stage.plc.tags)
    fault = partial(run.stage.plc.fault_writes, run.random.choice(tags))
    fault("refused")
    run.after(seconds, partial(fault, "applied"))


def operator_mode(run, _):
    if run.stage.catch_up().block.mode is Mode.MANUAL:
        run.operate(mode=Mode.AUTO)
    else:
        operator_output(run, _)


def operator_output(run, _):
    if Mode.MANUAL in run.stage.loop.block.MODES:
        run.operate(mode=Mode.MANUAL, output=run.random.choice([22.0, 23.0, 24.0]))


def operator_setpoint(run, _):
    loop = run.stage.catch_up()
    locked = loop.spec.cascade or (loop.spec.sp_tracking and loop.block.mode is Mode.MANUAL)
    if not locked:
        run.operate(setpoint=loop.block.pv_scale.units(50) + run.random.choice([-7, 9, 13]))


def operator_tuning(run, _):
    block = run.stage.catch_up().block
    p = block.tags[block.PARAMETERS[0]]
    run.operate(p=type(p)(round(1.37 * p, 1)))


FAULTS = {
    "abort": abort,
    "second request": ask_again,
    "shutdown": shutdown,
    "crash": crash,
    "stall": stall,
    "clock jump": clock_jump,
    "bug in the experiment": bug,
    "bug in a write": bug_in_a_write,
    "verification asked": verify,
    "worker slow": partial(_while, "worker", "delay", 25.0),
    "reads lag": reads_lag,
    "reads stop": reads_stop,
    "tag bad": tag_bad,
    "download": download,
    "worker dies": partial(_while, "worker", "dead", True),
    "disk full": partial(_disk, "disk_full", True),
    "disk slow": partial(_disk, "disk_delay", 3.0),
    "link reset": link_reset,
    "link refused": partial(_wire, "refuse"),
    "link silent": partial(_wire, "silent"),
    "replies lost": partial(_wire, "mute"),
    "writes held": partial(_wire, "hold"),
    "bad quality": partial(_inject, "quality", "bad", "good"),
    "pv nan": partial(_inject, "pv", math.nan, None),
    "pv out of range": partial(_inject, "pv", 600.0, None),
    "pv frozen": partial(_inject, "frozen", True, False),
    "pv spike": partial(_inject, "spike", 30.0, 0.0),
    "load": partial(_inject, "load", 20.0, 0.0),
    "output stuck": partial(_inject, "stuck_output", True, False),
    "valve stuck": partial(_inject, "stuck_valve", True, False),
    "plant reversed": partial(_inject, "gain", -1.0, 1.0),
    "permit off": permit_off,
    "parameter refused": partial(_parameter, "refused"),
    "parameter clamped": partial(_parameter, "clamped"),
    "parameter dropped": partial(_parameter, "dropped"),
    "writes refused": writes_refused,
    "operator: mode": operator_mode,
    "operator: output": operator_output,
    "operator: setpoint": operator_setpoint,
    "operator: tuning": operator_tuning,
}
