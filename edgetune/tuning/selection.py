"""Every rule that applies to an identified model, as the target can really run it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from edgetune.control.forms import Form, NoConversion, Terms, convert
from edgetune.control.model import Model
from edgetune.control.pid import Setting, Target
from edgetune.control.rational import Rational
from edgetune.control.record import Record
from edgetune.control.structures import TwoDof
from edgetune.identify.classic import time_and_area
from edgetune.identify.step_response import NotAStep, StepResponse
from edgetune.tuning.desired_model import LAGS_BY_RULE, desired_model
from edgetune.tuning.moments import NoOptimum, magnitude_optimum, measured_areas
from edgetune.tuning.rules import catalogue
from edgetune.tuning.rules.formula import NotApplicable
from edgetune.tuning.rules.reduction import reductions
from edgetune.tuning.rules.rule import Check, Rule, Tuning

# A lag up to this share of td only filters the derivative, and the target's filter takes its place.
_DERIVATIVE_FILTER = 1 / 3
_SERIES = frozenset({"series", "classical-1", "industrial", "alternative-3"})


@dataclass(frozen=True)
class RuleCandidate:
    id: str
    label: str
    setting: Setting
    note: str | None  # a finding against the rule, or what the target leaves out of it


def rule_candidates(
    model: Model, derivative: bool, target: Target, rule_dirs: tuple[Path, ...] = ()
) -> list[RuleCandidate]:
    """The PI rules, or with `derivative` the PID rules. None is judged here, not even as stable."""
    # Holding the output for a scan delays it by half of one.
    processes = reductions(replace(model, delay=model.delay + target.scan_time / 2))
    wanted = "pid" if derivative else "pi"
    rules = [rule for rule in catalogue.load(rule_dirs).rules if rule.controller == wanted]
    step = cache(partial(StepResponse.of_model, model))
    candidates = []
    for rule in rules:
        if Check.SCALING in rule.fails or rule.model.name not in processes:
            continue
        with suppress(NotApplicable, NoConversion, NotAStep):
            if rule.id in LAGS_BY_RULE:
                tuning = _desired_model(rule, step(), target)
            else:
                tuning = rule.apply(processes[rule.model.name])
            controller = _unfiltered(tuning)
            if setting := _setting(tuning, controller, target):
                note = " ".join(_remarks(tuning, controller, target)) or None
                candidates.append(RuleCandidate(rule.id, rule.label, setting, note))
    return candidates


def measured_candidates(record: Record, derivative: bool, target: Target) -> list[RuleCandidate]:
    """The magnitude optimum from the areas of the record's own step, which needs no model."""
    try:
        process = measured_areas(record).delayed(target.scan_time / 2)
        pid = magnitude_optimum(process, derivative and target.has_derivative)
        form = Form.SERIES if target.series else Form.IDEAL
        own = convert(pid.kc, pid.ti, pid.td, source=Form.IDEAL, target=form)
    except (NotAStep, NoOptimum, NoConversion):
        return []
    setting = _stored(own, target)
    label = "Magnitude optimum, from the measured step"
    return [RuleCandidate("magnitude-optimum-measured", label, setting, None)] if setting else []


def _desired_model(rule: Rule, step: StepResponse, target: Target) -> Tuning:
    """This method has its own identification, and its own allowance for sampling."""
    plant = time_and_area(step, order=LAGS_BY_RULE[rule.id])
    pid = desired_model(plant, rule.controller == "pid", target.scan_time)
    return Tuning(rule, {"kc": pid.kc, "ti": pid.ti, "td": pid.td}, {}, {})


def _setting(tuning: Tuning, controller: TwoDof, target: Target) -> Setting | None:
    form = Form.SERIES if target.series else Form.IDEAL
    return _stored(_in_form(tuning, controller.feedback, form), target)


def _stored(own: Terms, target: Target) -> Setting | None:
    if not (0 < own.i < math.inf and own.d >= 0):
        return None
    setting = target.stored(own.p, own.i, own.d)
    # Rounding may have taken a whole term away.
    if setting and setting.kc and setting.ti < math.inf and bool(setting.td) == bool(own.d):
        return setting
    return None


def _in_form(tuning: Tuning, path: Rational, form: Form) -> Terms:
    """The feedback `path` in that form. Raises NoConversion unless that is a PID."""
    if path.den[1:] != (0.0,) or not 2 <= len(path.num) <= 3:
        raise NoConversion("the rule needs a filter or a term that the target lacks")
    d, p, i = (c / path.den[0] for c in (0.0, *path.num)[-3:])
    if not (p * i > 0 and tuning.ti > 0):
        raise NoConversion("the rule needs a negative integral time")
    if tuning.rule.structure.name in _SERIES:  # its zeros keep their places
        return convert(tuning.kc, tuning.ti, tuning.td, source=Form.SERIES, target=form)
    return convert(p, i, d, source=Form.PARALLEL, target=form)


def _unfiltered(tuning: Tuning) -> TwoDof:
    """The rule's controller without its derivative filter."""
    values = dict(tuning.values)
    if tuning.rule.structure.n_filters and values.get("N", math.inf) >= 1 / _DERIVATIVE_FILTER:
        values["N"] = math.inf
    if 0 < values.get("tf", 0) <= _DERIVATIVE_FILTER * tuning.td:
        values["tf"] = 0.0
    return tuning.rule.structure.controller(values)


def _remarks(tuning: Tuning, controller: TwoDof, target: Target) -> Iterator[str]:
    if tuning.rule.finding:
        yield tuning.rule.finding
    weight = _setpoint_weight(tuning, controller)
    if weight is None or weight < target.p_weight - 0.05:
        yield "The rule softens setpoint changes in a way that this controller does not."


def _setpoint_weight(tuning: Tuning, controller: TwoDof) -> float | None:
    """The share of the setpoint that its proportional term sees; None behind a setpoint filter."""
    setpoint, feedback = controller.setpoint, controller.feedback
    if setpoint == feedback or tuning.rule.structure.name in ("industrial", "non-interacting-1"):
        return 1.0
    if setpoint.den != feedback.den:
        return None
    return setpoint.num[-2] / feedback.num[-2] if len(setpoint.num) > 1 else 0.0
