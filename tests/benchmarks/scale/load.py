"""Many tests at once in real time, and then more than the computer can sample."""

import itertools
import os
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from edgetune.service.config.loader import load_config
from edgetune_sim.client import Simulator
from tests.benchmarks.scale.bare import bare_clients
from tests.benchmarks.scale.measuring import (
    MB,
    Row,
    Stopwatch,
    binned_percentile,
    cpu_seconds,
    ms,
    percentile,
    plant,
    resident,
    say,
    unstarted_service,
)
from tests.hil.harness import TESTING, wait_for

SPARES = 0.2  # further loops for each test, so that one which ends is replaced at once
PERIOD = 0.1
SUBJECT = "SUBJECT"  # a quick loop, whose record is analysed again and again
CONSOLE_PERIOD = 1.0
MAX_DURATION = 2000  # seconds


class Plant:
    """Keeps `tests` experiments running, half on each protocol."""

    def __init__(self, service, tables, tests):
        self.service, self.tests = service, tests
        self.plc_of = {name: loop["plc"] for name, loop in sorted(tables["loops"].items())}
        del self.plc_of[SUBJECT]
        self.jobs = {}  # of running tests, by loop
        self.started, self.aborted = [], set()
        self.counts, self.refusals, self.peak_memory = [], [], 0
        self._rested = dict.fromkeys(self.plc_of, 0.0)
        self._lock = threading.Lock()

    def top_up(self):
        with self._lock:
            open_jobs = {loop["id"]: loop["job"] for loop in self.service.get("/loops")}
            states = {name: job["state"] for name, job in open_jobs.items() if job}
            for name in [name for name in self.jobs if states.get(name) not in TESTING[:2]]:
                self._forget(name)
            self.counts.append(len(self.jobs))
            free = [name for name in self.plc_of if states.get(name) not in TESTING]
            full = set()  # PLCs
            for name in sorted(free, key=self._rested.get):
                refused = len(self.refusals)
                if self.plc_of[name] not in full:
                    self._start(name)
                if len(self.refusals) > refused:
                    full.add(self.plc_of[name])
        self.peak_memory = max(self.peak_memory, resident(self.service.process.pid))

    def _start(self, name):
        if Counter(map(self.plc_of.get, self.jobs))[self.plc_of[name]] < self.tests // 2:
            response = self.service.request("POST", f"/loops/{name}/jobs")
            if response.status_code == 503:
                self.refusals.append(response.json()["detail"])
            if response.is_success:
                self.jobs[name] = response.json()["id"]
                self.started.append(self.jobs[name])

    def _forget(self, name):
        self.jobs.pop(name, None)
        self._rested[name] = time.monotonic()

    def abort(self, name, job):
        self.aborted.add(job)
        return self.service.request("POST", f"/jobs/{job}/abort").is_success

    def ended_unasked(self):
        jobs = (self.service.get(f"/jobs/{job}") for job in set(self.started) - self.aborted)
        return [job["reason"] for job in jobs if job["state"] in ("aborted", "needs_attention")]


@contextmanager
def repeating(work, pause):
    """`work` again and again, in a thread. Yields the list of its results."""
    stop, results = threading.Event(), []

    def repeat():
        while not stop.wait(pause):
            results.append(work())

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(repeat)
        try:
            yield results
        finally:
            stop.set()
        running.result()


def console(site):
    """What an open console asks for: the loops, the jobs, and one test's trend as it grows."""
    seen = Counter()

    def refresh():
        site.service.get("/loops")
        site.service.get("/jobs")
        for job in list(site.jobs.values())[:1]:
            site.service.get(f"/jobs/{job}")
            seen[job] = site.service.get(f"/jobs/{job}/samples", first=seen[job])["total"]

    return repeating(refresh, CONSOLE_PERIOD)


def analyses(service, job):
    """Keeps the worker busy without a break."""
    bounds = itertools.cycle((1.4, 1.5, 1.6, 1.7))
    return repeating(lambda: service.post(f"/jobs/{job['id']}/proposal", ms=next(bounds)), 0)


def polled_tags(service, tables, tests):
    """By PLC: its URL, and the tags that the tests of half of `tests` loops poll."""
    loops = load_config(service.config).loops
    plcs = {}
    for plc, table in tables["plcs"].items():
        names = [name for name, loop in tables["loops"].items() if loop["plc"] == plc]
        tags = [
            tables["loops"][name]["tags"][role]
            for name in names[: tests // 2]
            for role in loops[name].controller.live
        ]
        plcs[plc] = (table["url"], tags)
    return plcs


def jitter(times):
    """How far each interval between two samples is from the period."""
    return [abs(after - before - PERIOD) for before, after in itertools.pairwise(times)]


def time_aborts(sims, site, count):
    """Seconds from each request to the PLC's first write, and to the write that ends manual."""
    first, automatic, deadline = [], [], time.monotonic() + 0.7 * count
    while len(automatic) < count and time.monotonic() < deadline:
        oldest_first = list(site.jobs.items())
        held = ((name, job) for name, job in oldest_first if sims[name].read(f"{name}.Manual"))
        name, job = next(held, (None, None))
        time.sleep(0.23)  # out of step with the polls
        if name is None:
            continue
        sim, asked = sims[name], sims[name].time
        if site.abort(name, job):
            writes = [w for w in sim.writes(f"{name}.", asked) if "Heartbeat" not in w.tag]
            if ends := [w for w in writes if w.tag.endswith(".Manual") and not w.value]:
                restoring = [w for w in writes if w.time <= ends[0].time][-2:]
                first.append(restoring[0].time - asked)
                automatic.append(ends[0].time - asked)
    return first, automatic


@contextmanager
def simulators(rig):
    """A process for each PLC, since real ones do not wait for each other.

    Yields each loop's simulator, and the configuration's tables.
    """
    sims, tables = {}, {"plcs": {}, "loops": {}}
    with ExitStack() as stack:
        for name, plc in rig["plcs"].items():
            sim = stack.enter_context(Simulator({"plcs": {name: plc}}))
            own = sim.config()
            sims |= dict.fromkeys(own["loops"], sim)
            tables = {key: table | own[key] for key, table in tables.items()}
        yield sims, tables


def cpu_shares(pids, seconds):
    before, began = list(map(cpu_seconds, pids)), time.monotonic()
    time.sleep(seconds)
    spent = (cpu_seconds(pid) - then for pid, then in zip(pids, before, strict=True))
    return [each / (time.monotonic() - began) for each in spent]


def moving(site):
    """How many tests have got past listening."""
    jobs = (loop["job"] for loop in site.service.get("/loops") if loop["job"])
    return sum(job["phase"] not in (None, "listening") for job in jobs)


def full_load(options):
    """On one core, only the last row is judged."""
    tests, (seconds, aborts) = options.tests, (5, 20) if options.quick else (20, 100)
    rig = plant(round(tests * (1 + SPARES)), sample_time=PERIOD, max_duration=MAX_DURATION)
    subject = {"name": SUBJECT, "num": [1.2], "den": [0.8, 1], "delay": 0.5, "noise": 0.05}
    rig["plcs"]["modbus"]["loops"].append(subject)
    with ExitStack() as stack:
        sims, tables = stack.enter_context(simulators(rig))
        service = stack.enter_context(unstarted_service(tables))
        stopwatch = Stopwatch(service)
        stack.enter_context(service)
        tags = polled_tags(service, tables, tests)
        bare, bare_polls = stack.enter_context(bare_clients(tags, PERIOD))
        analysed = service.proposed(service.start_job(SUBJECT))
        wait_for(lambda: all(loop["link"] == "up" for loop in service.get("/loops")))
        site, pids = Plant(service, tables, tests), (service.process.pid, bare)

        say(f"  {tests} tests start, with analyses and a console; the service is process {pids[0]}")
        bare_polls()
        stopwatch.lap()
        site.top_up()
        site.counts.clear()
        with analyses(service, analysed) as early, console(site), repeating(site.top_up, 1.0):
            time.sleep(seconds + 15)  # until the probes are over, and forecasts have begun
        with stopwatch.paused():
            cpu = moving(site), *cpu_shares(pids, seconds / 2)
        say(f"  {aborts} aborts")
        with analyses(service, analysed) as late, console(site), repeating(site.top_up, 1.0):
            delays = time_aborts(sims, site, aborts)
            timed, polls = stopwatch.lap(), bare_polls()
        stamps = [service.get(f"/jobs/{job}/samples")["time"] for job in site.started]
        rows = [
            _load_row(site, len(early) + len(late)),
            *_lateness_rows(timed["lateness"], stamps, polls),
            *_hold_rows(timed),
            *_abort_rows(*delays),
            _cpu_row(tests, *cpu),
            _memory_row(site.peak_memory),
        ]
        ended = _ended_row(site)
    if len(os.sched_getaffinity(0)) > 1:
        return [*rows, ended]
    most = max(site.counts)
    measured = f"{most} of {tests} admitted at the most; aborted: {ended.measured}"
    target = "fewer are admitted; none is aborted"
    verdict = Row("Everything on one core", target, measured, ended.holds and 0 < most < tests)
    return [*(row._replace(target="", holds=None) for row in rows), verdict]


def on_one_core(options):
    """The same requests, with the simulators and every client on the service's one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        return full_load(options)
    finally:
        os.sched_setaffinity(0, cores)


def _load_row(site, analysed):
    mean = sum(site.counts) / len(site.counts)
    measured = f"{mean:.0f} tests on average, and {analysed} further analyses"
    return Row(
        "The load", f"{site.tests} tests at {ms(PERIOD)}", measured, mean >= 0.95 * site.tests
    )


def _lateness_rows(lateness, stamps, polls):
    ours = percentile(lateness)
    theirs = percentile([late for each in polls.values() for late, _ in each])
    yield Row(
        "Sample lateness, 99th percentile",
        "≤ the bare clients' + 10 ms",
        f"{ms(ours)} of {len(lateness)} polls; bare clients {ms(theirs)}",
        ours <= theirs + 0.01,
    )
    ours = percentile([late for times in stamps for late in jitter(times)])
    theirs = percentile([late for p in polls.values() for late in jitter([at for _, at in p])])
    measure = "Error of the interval between samples, the PLC's response included, 99th percentile"
    yield Row(measure, "", f"{ms(ours)}; bare clients {ms(theirs)}")


def _hold_rows(timed):
    for name, count in Counter(timed["slow"]).most_common(5):
        say(f"  {count} × over 5 ms: {name}")
    one, longest = (binned_percentile(timed["running"], share) for share in (0.999, 1))
    measure = "CPU time of one callback of the event loop, 99.9th percentile"
    yield Row(measure, "≤ 5 ms", f"{ms(one)}; the longest {ms(longest)}", one <= 0.005)
    measure = "The same by the clock, with waits for a core or another thread"
    yield Row(measure, "", ms(binned_percentile(timed["callbacks"], 0.999)))
    measure = "All callbacks that fall due together, by the clock, 99.9th percentile"
    yield Row(measure, "", ms(binned_percentile(timed["passes"], 0.999)))


def _ended_row(site):
    reasons = site.ended_unasked()
    for texts in (reasons, site.refusals):
        for text, count in Counter(texts).most_common(3):
            say(f"  {count} × {text}")
    measured = f"{len(reasons)} of {len(site.started)}; {len(site.refusals)} starts refused"
    return Row("Tests aborted unasked", "none", measured, not reasons)


def _cpu_row(asked, tests, service, bare):
    measured = f"{service / bare:.2f} ×: {service:.1%} of a core against {bare:.1%}; {tests} moving"
    measure = "CPU of the event loop's process, with every test moving"
    holds = service <= 2 * bare and tests >= 0.95 * asked  # the bare clients poll them all
    return Row(measure, "≤ 2 × the bare clients'", measured, holds)


def _memory_row(memory):
    measure = "Resident memory, all processes"
    return Row(measure, "≤ 550 MB", f"{memory / MB:.0f} MB at the most", memory <= 550 * MB)


def _abort_rows(first, automatic):
    def measured(delays):
        return f"{ms(percentile(delays))}; median {ms(percentile(delays, 0.5))} of {len(delays)}"

    measure = "Abort request to the output's restoring write, 99th percentile"
    yield Row(measure, "≤ 100 ms", measured(first), percentile(first) <= 0.1)
    yield Row("Abort request to automatic, 99th percentile", "", measured(automatic))


def past_capacity(options):
    """Tests at 10 ms, asked for far beyond what one core can sample."""
    period, count = 0.01, 120
    with Simulator(plant(count, sample_time=0.1)) as sim:
        tables = sim.config()
        for loop in tables["loops"].values():
            loop["sample_time"] = period
        with unstarted_service(tables) as service, service:
            wait_for(lambda: all(loop["link"] == "up" for loop in service.get("/loops")))
            answers = [service.request("POST", f"/loops/{name}/jobs") for name in tables["loops"]]
            admitted = [answer.json() for answer in answers if answer.is_success]
            refused = sum(answer.status_code == 503 for answer in answers)
            time.sleep(5 if options.quick else 15)
            jobs = [service.job(job) for job in admitted]
            times = [service.get(f"/jobs/{job['id']}/samples")["time"] for job in jobs]
    due = sum(round(each[-1] / period) + 1 for each in times if each)
    taken = sum(map(len, times)) / max(due, 1)
    aborted = sum(job["state"] == "aborted" for job in jobs)
    measured = (
        f"{len(admitted)} admitted and {refused} refused; {taken:.1%} of their samples taken, "
        f"{aborted} aborted"
    )
    holds = bool(admitted) and taken >= 0.95 and not aborted
    target = "refused, rather than sampled late"
    return [Row(f"{count} tests at {ms(period)}, asked for at once", target, measured, holds)]
