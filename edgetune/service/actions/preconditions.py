"""What must hold of a loop before it is tested. Listening then judges how calm it is."""

from edgetune.experiments.protocol import Kind, NotReady, Setup
from edgetune.plc.controllers.interface import Mode, Unusable
from edgetune.service.acquisition.connection import Poll
from edgetune.service.acquisition.loop_io import LoopIO
from edgetune.service.config.loop import Loop


def default_experiment(loop: Loop) -> Kind:
    return Kind.RELAY if loop.has_watchdog and not loop.no_manual else Kind.SETPOINT


def block_objections(io: LoopIO, poll: Poll) -> list[str]:
    """Reasons not to touch the block at all."""
    if fault := io.faults(poll):
        return [fault]
    objections = []
    if io.status(poll).mode is Mode.OTHER:
        objections.append("the block is in neither automatic, cascade nor manual")
    if poll.values.get("permit") == 0:
        objections.append("the PLC's permit is off")
    if poll.values.get("heartbeat", 0) != 0:
        objections.append("the heartbeat tag is not 0, so something else is holding the loop")
    try:
        io.controller.target(poll.values)
    except Unusable as error:
        objections.append(str(error))
    return objections


def objections(io: LoopIO, poll: Poll, kind: Kind) -> list[str]:
    """Every reason, in words, why this experiment cannot start on the loop as `poll` shows it."""
    found = block_objections(io, poll)
    loop, status = io.loop, io.status(poll)
    if kind is not Kind.SETPOINT and loop.no_manual:
        found.append(f"a {kind} test needs manual mode, and {loop.no_manual}")
    if poll.faults:
        return found
    if kind is Kind.SETPOINT and status.mode in (Mode.MANUAL, Mode.CASCADE):
        found.append(f"a setpoint test needs the loop in automatic, and it is in {status.mode}")
    if kind is not Kind.SETPOINT and not found:
        try:
            io.controller.take(status.op, poll.values)
        except Unusable as error:
            found.append(str(error))
    low, high = loop.limits.op
    if not low <= status.op <= high:
        output, (low, high) = loop.op_span.units(status.op), loop.settings.limits.op
        found.append(f"the output, {output:.4g}, is outside its limits of {low:g} to {high:g}")
    return found


def setup_for(io: LoopIO, poll: Poll, kind: Kind) -> Setup:
    """Raises NotReady."""
    if found := objections(io, poll, kind):
        raise NotReady("; ".join(found))
    loop, controller = io.loop, io.controller
    return Setup(
        sample_time=loop.settings.sample_time,
        limits=loop.limits,
        sign=loop.sign,
        target=controller.target(poll.values),
        present=controller.pid(controller.tuning(poll.values), poll.values),
        automatic=io.status(poll).mode is not Mode.MANUAL,
    )
