"""The report's charts, in the loop's engineering units."""

import numpy as np
from numpy.typing import ArrayLike

from edgetune.control.model import Floats
from edgetune.service.documents import LoopInfo, Responses, Study, Verification
from edgetune.web.report.plot import BOTTOM, LEFT, RIGHT, TOP, Plot, Range, Trace, extent, plot
from edgetune.web.report.wording import load_step, per_cent

WHOLE, HALF = 700, 340  # widths
TIME = "Time (s)"
RUNAWAY = 10  # times the new response's extent, beyond which the old one leaves the chart


def _in_units(percent: ArrayLike, span: Range) -> Floats:
    shares: Floats = np.asarray(percent, dtype=float)
    return span[0] + per_cent(span) * shares


def _label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def record(study: Study, site: LoopInfo) -> list[Plot]:
    time = study.measured.time
    pv = [Trace("Measured", "measured", time, _in_units(study.measured.pv, site.pv_range))]
    if study.fitted:
        pv.append(Trace("Model", "new", time, _in_units(study.fitted, site.pv_range)))
    op = [Trace("", "output", time, _in_units(study.measured.op, site.op_range))]
    return [
        plot("Process value", (WHOLE, 200), (TIME, _label("PV", site.unit)), pv),
        plot("Controller output", (WHOLE, 125), (TIME, _label("Output", site.op_unit)), op),
    ]


def _sides(study: Study) -> list[tuple[str, Responses]]:
    return [(name, side) for name, side in (("old", study.old), ("new", study.new)) if side]


def predictions(study: Study, site: LoopInfo) -> list[Plot]:
    def compared(title: str, label: str, which: str, scale: float) -> Plot:
        curves = [(name, getattr(side, which)) for name, side in _sides(study)]
        traces = [
            Trace(name.title(), name, curve.time, scale * np.array(curve.pv))
            for name, curve in curves
        ]
        reach = RUNAWAY * float(np.ptp(np.asarray(traces[-1].y)))
        shown = extent(*(np.clip(trace.y, -reach, reach) for trace in traces))
        return plot(title, (HALF, 190), (TIME, label), traces, y=shown)

    change = _label("PV change", site.unit)
    return [
        compared(f"After a load of {load_step(site)}", change, "load", per_cent(site.pv_range)),
        compared("After a setpoint step", "PV (% of the step)", "setpoint", 100.0),
    ]


def nyquist(study: Study, ms: float) -> Plot:
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 73))
    circle, point = turn / ms - 1, turn / 60 - 1
    traces = [
        Trace(f"Ms = {ms:g}", "circle", circle.real, circle.imag),
        Trace("", "output", point.real, point.imag),
        *(Trace(name.title(), name, *np.transpose(side.nyquist)) for name, side in _sides(study)),
    ]
    size = (HALF, 250)
    tall = 3.2 * (size[1] - TOP - BOTTOM) / (size[0] - LEFT - RIGHT)  # so that circles are round
    labels = ("Real", "Imaginary")
    return plot("Nyquist plot", size, labels, traces, (-2.2, 1.0), (0.95 - tall, 0.95))


def verification(step: Verification, site: LoopInfo) -> Plot:
    traces = [
        Trace("Measured", "measured", step.time, _in_units(step.measured, site.pv_range)),
        Trace("Predicted", "new", step.time, _in_units(step.predicted, site.pv_range)),
    ]
    labels = (TIME, _label("PV", site.unit))
    return plot("Setpoint step under the new tuning", (WHOLE, 180), labels, traces)
