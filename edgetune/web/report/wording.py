"""A job's figures as the report words them."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime

from edgetune.service.documents import (
    FiguresDoc,
    Job,
    LoopInfo,
    ModelDoc,
    Proposal,
    State,
    TuningOptions,
)
from edgetune.tuning.goal import Aim

STATES = {
    State.CHECKING: "Checking the loop",
    State.RUNNING: "Test running",
    State.ANALYSING: "Analysing",
    State.PROPOSED: "Proposed, not applied",
    State.APPLYING: "Being written",
    State.PROBATION: "Applied, on probation",
    State.APPLIED: "Applied",
    State.REFUSED: "Refused",
    State.ABORTED: "Aborted",
    State.REJECTED: "Rejected, not applied",
    State.EXPIRED: "Expired, not applied",
    State.ROLLED_BACK: "Rolled back",
    State.NEEDS_ATTENTION: "Needs attention",
}
_POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def per_cent(span: tuple[float, float]) -> float:
    """Engineering units in 1 % of a span."""
    return (span[1] - span[0]) / 100


def load_step(site: LoopInfo) -> str:
    """The size of the load that responses are predicted for."""
    return number(per_cent(site.op_range), site.op_unit or "in the output")


def number(value: float | None, unit: str = "", digits: int = 3) -> str:
    if value is None:
        return "unbounded"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.10g}{'' if unit == '°' else ' '}{unit}".rstrip().replace("-", "−")


def between(ends: tuple[float | None, float | None], unit: str = "", digits: int = 6) -> str:
    low, high = ends
    return f"{number(low, '', digits)} to {number(high, unit, digits)}"


def moment(at: datetime | str) -> str:
    at = datetime.fromisoformat(at) if isinstance(at, str) else at
    return f"{at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def aim(wishes: TuningOptions) -> str:
    time = wishes.closed_loop_time
    words = {
        Aim.LOAD: "least error after a load",
        Aim.SETPOINT: f"quickest setpoint response within {wishes.overshoot:g} % overshoot",
        Aim.LAMBDA: "lambda tuning" + (f" for {time:g} s" if time else ""),
        Aim.LEVEL: "averaging level control",
    }
    return f"{wishes.controller.upper()}, {words[wishes.aim]}, Ms at most {wishes.ms:g}"


def parameters(job: Job, proposal: Proposal) -> Iterator[tuple[str, str, str, str]]:
    """Name, old, new and unit."""
    old = job.basis.tuning if job.basis else {}
    for role, value in proposal.tuning.items():
        parameter = proposal.parameters[role]
        before = number(old[role], digits=7) if role in old else "not known"
        yield parameter.name, before, number(value, digits=7), parameter.unit


def margins(figures: FiguresDoc) -> str:
    if not figures.stable:
        return "unstable on the model."
    room = []
    if figures.gain_margin:
        room.append(f"the process gain changes by a factor of {number(figures.gain_margin, '', 2)}")
    if figures.delay_margin:
        room.append(f"the dead time grows by {number(figures.delay_margin, 's', 2)}")
    return f"stable until {', or '.join(room)}." if room else "stable on the model."


def figures(proposal: Proposal, site: LoopInfo) -> Iterator[tuple[str, str, str]]:
    """Label, old and new."""
    rows = (
        ("ms", "Peak sensitivity, Ms", "", 1.0),
        ("mt", "Complementary peak, Mt", "", 1.0),
        ("gain_margin", "Gain margin", "×", 1.0),
        ("phase_margin", "Phase margin", "°", 1.0),
        ("delay_margin", "Delay margin", "s", 1.0),
        (
            "load_iae",
            f"Error after a load of {load_step(site)}",
            f"{site.unit}·s".lstrip("·"),
            per_cent(site.pv_range),
        ),
        ("overshoot", "Setpoint overshoot", "%", 1.0),
        ("settling_time", "Settling time", "s", 1.0),
        ("op_noise", "Output noise", site.op_unit, per_cent(site.op_range)),
    )

    def cell(side: FiguresDoc | None, key: str, unit: str, scale: float) -> str:
        if side is None or not side.stable:
            return "unstable" if side else "not known"
        value = getattr(side, key)
        if key == "overshoot" and value:
            value = round(value, 1)
        return number(value and value * scale, unit)

    old = proposal.present.figures if proposal.present else None
    for key, label, unit, scale in rows:
        yield label, cell(old, key, unit, scale), cell(proposal.figures, key, unit, scale)


def intervals(job: Job) -> Iterator[tuple[str, str]]:
    integrating = job.model and job.model.den[-1] == 0
    names = {
        "gain": ("Gain", "%/% per s" if integrating else "%/%"),
        "time_constant": ("Slowest time constant", "s"),
        "delay": ("Dead time", "s"),
        "ku": ("Ultimate gain, Ku", "%/%"),
        "tu": ("Ultimate period, Tu", "s"),
    }
    for key, (label, unit) in names.items():
        if (ends := job.intervals.get(key, (None, None))) != (None, None):
            yield label, between(ends, unit, 3)


def polynomial(coefficients: Sequence[float]) -> str:
    terms = [
        number(value, {0: "", 1: "s"}.get(power, f"s{power}".translate(_POWERS)))
        for power, value in reversed(list(enumerate(reversed(coefficients))))
        if value
    ]
    return " + ".join(terms).replace("+ −", "− ")


def misfit(model: ModelDoc, site: LoopInfo) -> str:
    return number(model.rms * per_cent(site.pv_range), site.unit)


def particulars(entry: Mapping[str, object]) -> str:
    """Of an audit entry, with what changed first."""
    rest = dict(entry)
    if "digest" in rest:
        rest["digest"] = str(rest["digest"])[:16]
    if "new" not in rest:
        return detail(rest)
    sides = [rest.pop(side) for side in ("old", "new") if side in rest]
    change = " → ".join("unknown" if side is None else detail(side) for side in sides)
    return f"{rest.pop('role', '')} {change}; {detail(rest)}".strip("; ")


def detail(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(
            f"{key} ({detail(each)})" if isinstance(each, dict) else f"{key} {detail(each)}"
            for key, each in value.items()
            if each is not None
        )
    return number(value, digits=7) if isinstance(value, float) else str(value)
