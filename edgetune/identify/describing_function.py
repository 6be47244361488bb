"""Åström and Hägglund's classic reading of a relay test, to show beside the model's."""

import math

import numpy as np

from edgetune.control.model import Floats, Ultimate
from edgetune.control.record import Record
from edgetune.control.signals import running_median

MOST_SWITCHES = 40  # the last of which are looked at
MOST_PHASE_ERROR = math.radians(75)  # a cycle further than this from −180° is no relay cycle


def describing_function(record: Record, sign: int) -> Ultimate | None:
    """Ku = 4d/(πa) and Tu from the best full relay cycle; None if the record holds none."""
    if record.sp is not None and np.ptp(record.sp) > 0.1 * np.ptp(record.pv):
        return None
    jumps = np.diff(record.op)
    if np.mean(jumps[len(jumps) // 2 :] == 0) < 0.5:
        return None
    switches = np.flatnonzero(np.abs(jumps) > 0.15 * np.ptp(record.op))[-MOST_SWITCHES:] + 1
    upward = jumps[switches - 1] > 0
    turns = np.r_[True, upward[1:] != upward[:-1]][: len(switches)]
    switches, upward = switches[turns], upward[turns]
    if len(switches) < 3:
        return None
    pv = sign * running_median(np.pad(record.pv, 1, mode="edge"), 3)
    # A relay turns against the PV's motion every time, which a planned sequence does not.
    before = switches[1:] - np.maximum(1, np.diff(switches) // 3)
    if np.mean((pv[switches[1:]] < pv[before]) == upward[1:]) < 0.7:
        return None

    cycles = [slice(first, last + 1) for first, last in zip(switches, switches[2:], strict=False)]
    errors = [_phase_error(record.time[c], record.op[c], pv[c]) for c in cycles]
    cycle = cycles[int(np.argmin(errors))]
    if min(errors) > MOST_PHASE_ERROR:
        return None
    swings = np.ptp(record.op[cycle][:-1]) / np.ptp(pv[cycle])
    return Ultimate(sign * 4 / math.pi * float(swings), float(np.ptp(record.time[cycle])))


def _phase_error(time: Floats, op: Floats, pv: Floats) -> float:
    """How far the PV's first harmonic is from opposing the output's; infinite unless it closes."""
    if abs(pv[-1] - pv[0]) >= 0.35 * np.ptp(pv):
        return math.inf
    wave = np.exp(-1j * math.tau * (time[:-1] - time[0]) / np.ptp(time)) * np.diff(time)
    return abs(float(np.angle(-(pv[:-1] @ wave) * np.conj(op[:-1] @ wave))))
