"""A plant, a PI block and the engine's timing in one plain loop, to run experiments against."""

import math
import pickle
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import cont2discrete, tf2ss

from edgetune.control.pid import Pid, Target
from edgetune.control.record import Record, Sample
from edgetune.experiments.catalogue import begin
from edgetune.experiments.guard import Guard
from edgetune.experiments.protocol import (
    Limits,
    NotReady,
    Observation,
    Request,
    Result,
    Setup,
    Trip,
)


class Plant:
    """A case in the format of `edgetune simulate`, advanced one sample at a time."""

    def __init__(self, case):
        self.case, self.h = case, case["sample_time"]
        in_samples = [
            np.array(p) / self.h ** np.arange(len(p))[::-1] for p in (case["num"], case["den"])
        ]
        system = tf2ss(*in_samples)
        self.lag, fraction = int(case["delay"] // self.h), case["delay"] / self.h % 1
        late, b_now, c, *_ = cont2discrete(system, 1 - fraction)
        early, b_before, *_ = cont2discrete(system, fraction)
        self.a, self.c = late @ early, c[0]
        self.b_now, self.b_before = b_now[:, 0], (late @ b_before)[:, 0]
        self.state = np.zeros(len(self.a))
        self.inputs = [0.0] * (self.lag + 1)
        self.random = np.random.default_rng(case.get("seed", 0))
        self.time = self.valve = 0.0
        self.colour = self.random.normal()

    @property
    def pv(self):
        return self.case["pv0"] + self.c @ self.state + self.case.get("pv_drift", 0) * self.time

    def measure(self):
        case = self.case
        keep = math.exp(-self.h / case["noise_time"]) if "noise_time" in case else 0.0
        self.colour = keep * self.colour + math.sqrt(1 - keep**2) * self.random.normal()
        value = self.pv + case["noise"] * self.colour
        if self.random.random() < case.get("spike_rate", 0):
            value += case["spike_size"] * self.random.choice([-1, 1])
        return round(value / case["quantum"]) * case["quantum"] if "quantum" in case else value

    def advance(self, op):
        move, play = op - self.case["op0"], self.case.get("backlash", 0) / 2
        self.valve = min(max(self.valve, move - play), move + play)
        load = self.case.get("load_step", {"at": math.inf})
        self.inputs.append(self.valve + (load["size"] if self.time >= load["at"] else 0))
        now, before = self.inputs[-1 - self.lag], self.inputs[-2 - self.lag]
        self.state = self.a @ self.state + self.b_now * now + self.b_before * before
        self.time += self.h


class Loop:
    """The plant under a bumpless PI block."""

    def __init__(self, case):
        self.plant, self.pid = Plant(case), Pid(**case["initial"])
        self.sp, self.op, self.error = case["pv0"], case["op0"], 0.0
        self.manual = None if case.get("automatic", True) else self.op
        self.true_pv = []

    def scan(self):
        time, pv = self.plant.time, self.plant.measure()
        error = self.sp - pv
        change = self.pid.kc * (error - self.error + error * self.plant.h / self.pid.ti)
        self.op = min(max(self.op + change, 0), 100) if self.manual is None else self.manual
        self.error = error
        self.true_pv.append(self.plant.pv)
        self.plant.advance(self.op)
        return Sample(time, float(pv), self.sp, float(self.op))


@dataclass
class Run:
    samples: list = field(default_factory=list)
    commands: list = field(default_factory=list)  # as the experiment gave them
    times: list = field(default_factory=list)  # of the sample in which each command was given
    requests: list = field(default_factory=list)  # (time, pickled work)
    true_pv: list = field(default_factory=list)  # over the test, and as long again
    warnings: tuple = ()
    stopped_by: Exception | None = None

    @property
    def duration(self):
        return self.samples[-1].time

    @property
    def record(self):
        time, op, pv, sp = np.array([(s.time, s.op, s.pv, s.sp) for s in self.samples]).T
        return Record(time, op, pv, sp)


def setup_of(case):
    limits = Limits(
        tuple(case["pv_limits"]),
        tuple(case["op_limits"]),
        case["max_duration"],
        case.get("op_rate"),
    )
    present = Pid(**case["initial"])
    return Setup(
        case["sample_time"],
        limits,
        case.get("sign", 1 if present.kc > 0 else -1),
        Target(case["sample_time"]),
        present if case.get("tuning_known", True) else None,
        case.get("automatic", True),
    )


class Worker:
    """Does the newest request. `latency` takes its number to the samples that its result misses."""

    def __init__(self, latency, log):
        self.latency, self.log = latency, log
        self.work, self.wait = None, math.inf

    def submit(self, time, request):
        self.work, self.wait = pickle.dumps(request.work), self.latency(len(self.log))
        self.log.append((time, self.work))

    def result(self):
        """The result, if it is due before the next sample."""
        if self.wait > 0:
            self.wait -= 1
            return None
        self.wait = math.inf
        return Result(pickle.loads(pickle.dumps(pickle.loads(self.work)())))


def run(kind, case, estimator=None, latency=lambda number: 0):
    """`estimator` takes a record to an Estimate, which arrives half a second later."""
    setup, loop, result = setup_of(case), Loop(case), Run()
    experiment, guard = begin(kind, setup), Guard(setup)
    worker = Worker(latency, result.requests)
    found, estimate, pending = None, None, None
    try:
        next(experiment)
        while True:
            sample = loop.scan()
            result.samples.append(sample)
            guard.watch(sample)
            if pending and sample.time >= pending[0]:
                estimate, pending = pending[1], None
            event, arming = Observation(sample, estimate), False
            while event:
                step = experiment.send(event)
                if isinstance(step, Request):
                    worker.submit(sample.time, step)
                else:
                    result.commands.append(step)
                    result.times.append(sample.time)
                    if step.wants_estimate and estimator and not pending:
                        pending = (sample.time + 0.5, estimator(result.record))
                    if step.output is not None and found is None:
                        loop.manual = found = sample.op
                        arming = True  # the watchdog, which costs one sample
                    if not arming:
                        _obey(loop, guard.permit(step))
                event = worker.result()
    except StopIteration as end:
        result.warnings = end.value
    except (Trip, NotReady) as stop:
        result.stopped_by = stop
    _hand_back(loop, case, found)
    for _ in result.samples:
        loop.scan()
    result.true_pv = loop.true_pv
    return result


def _obey(loop, command):
    if command.output is not None:
        loop.manual = command.output
    if command.setpoint is not None:
        loop.sp = command.setpoint


def _hand_back(loop, case, found):
    loop.sp = case["pv0"]
    if found is not None:
        loop.manual = found
        loop.scan()
        if case.get("automatic", True):
            loop.manual = None
