"""A process model as a scanning controller sees it: through a hold, with its delay exact."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from edgetune.control.filters import all_pole
from edgetune.control.model import Complexes, Floats, Model
from edgetune.control.rational import Polynomial, from_roots, trimmed, value_at


def direction(model: Model) -> int:
    """The sign that a controller's gain needs: +1 where more output raises the PV."""
    lowest = next((term for term in reversed(model.num) if term), 0.0)
    leading = next(term for term in model.den if term)
    return 1 if lowest * leading >= 0 else -1


def static_gain(model: Model) -> float:
    """The gain at zero frequency; infinite for an integrator."""
    return model.num[-1] / model.den[-1] if model.den[-1] else direction(model) * np.inf


class SampledPlant:
    """x[k+1] = a x[k] + b_now u[k−lag] + b_before u[k−lag−1]; y[k] = c x[k] + d u[k−lag−1].

    A delay of `lag` steps and a fraction makes two inputs share each step (Åström and Wittenmark's
    sampling of a system with delay).
    """

    def __init__(self, model: Model, step: float) -> None:
        self.step = step
        rates, self.c, self.d = _companion(model, step)
        order = len(self.c)
        whole, fraction = divmod(model.delay / step, 1.0)
        self.lag = int(whole)
        late, early = expm(rates * (1 - fraction)), expm(rates * fraction)
        self.a = late[:order, :order] @ early[:order, :order]
        self.b_now = late[:order, order]
        self.b_before = late[:order, :order] @ early[:order, order]
        self.poles = np.linalg.eigvals(rates[:order, :order]).astype(complex) / step  # in 1/s
        # Polynomials in z − 1 keep their precision where slow poles crowd around z = 1.
        self._den = from_roots(np.expm1(self.poles * step).tolist())
        now, before = self._numerator(self.b_now), self._numerator(self.b_before)
        self._num = now + before + self.d * self._den  # (1 + w) now + before + d den
        self._num[:-1] += now[1:]

    def _numerator(self, b: Floats) -> Floats:
        order = len(b)
        markov = [0.0]
        for _ in range(order):
            markov.append(float(self.c.dot(b)))
            b = self.a.dot(b) - b
        return np.convolve(self._den, markov)[: order + 1]

    def response(self, s: Complexes) -> Complexes:
        """The pulse transfer function at z = exp(s·step)."""
        return np.asarray(responses_of([self], s)[0])

    def undelayed(self, w: Complexes) -> Complexes:
        """The pulse transfer function times z^(lag + 1), at z = 1 + w."""
        return value_at(self._num, w) / value_at(self._den, w)

    def characteristic(self, w: Complexes) -> Complexes:
        """The product of (1 − pole/z) over the plant's poles, at z = 1 + w."""
        return np.asarray(value_at(self._den, w) / (1 + w) ** len(self.c))


def responses_of(plants: Sequence[SampledPlant], s: Complexes) -> Complexes:
    """A row for each plant: its pulse transfer function at z = exp(s·step). They share one step."""
    scaled = s * plants[0].step
    w = np.expm1(scaled)
    delays = {lag: np.exp(scaled * -(lag + 1)) for lag in {plant.lag for plant in plants}}
    return np.array([plant.undelayed(w) * delays[plant.lag] for plant in plants])


def sampled(model: Model, step: float) -> SampledPlant:
    """A shared SampledPlant, not to be changed. One analysis asks for the same ones many times."""
    return _sampled(tuple(model.num), tuple(model.den), model.delay, step)


@lru_cache(maxsize=64)
def _sampled(num: Polynomial, den: Polynomial, delay: float, step: float) -> SampledPlant:
    return SampledPlant(Model(num, den, delay), step)


def undelayed_response(model: Model, step: float, op: Floats) -> Floats:
    """A strictly proper model's response from rest to `op`, held for each `step` seconds."""
    plant = sampled(replace(model, delay=0.0), step)
    den = from_roots(np.exp(plant.poles * step).tolist())
    pulse, state = [0.0], plant.b_now
    for _ in plant.poles:
        pulse.append(float(plant.c @ state))
        state = plant.a @ state
    num = np.convolve(den, pulse)[: len(den)]
    return all_pole(den.tolist(), np.convolve(op, num)[: len(op)])


def _companion(model: Model, step: float) -> tuple[Floats, Floats, float]:
    """[[A, B], [0, 0]], C and D of the model, with time counted in steps."""
    top, bottom = trimmed(model.num), trimmed(model.den)
    if not bottom[0] or len(top) > len(bottom) or not model.delay >= 0:
        raise ValueError("a model needs no more zeros than poles, and a delay of zero or more")
    order = len(bottom) - 1
    scale = step ** np.arange(order + 1) / bottom[0]
    den, num = scale * bottom, scale * ((0.0,) * (order + 1 - len(top)) + top)
    rates = np.eye(order + 1, k=-1)
    rates[0, :order], rates[0, order] = -den[1:], 1.0
    rates[order] = 0.0
    return rates, (num - num[0] * den)[1:], float(num[0])


def integrator(s: Complexes, step: float) -> Complexes:
    """The backward-difference integrator step / (1 − 1/z), at z = exp(s·step)."""
    return np.asarray(-step / np.expm1(-s * step))


def controller_response(
    gains: Floats, integral: Complexes, p_weight: float = 1.0, d_weight: float = 1.0
) -> Complexes:
    """PIDs where `integrator` gives `integral`: a row for each row (kc, ti, td, tf) of gains.

    kc (p + I/ti + d·td/(I + tf)), in real arithmetic, which is several times faster.
    """
    kc, ti, td, tf = gains.T[:, :, None]
    real, imag, ki = integral.real.copy(), integral.imag.copy(), kc / ti
    in_phase = ki * real + kc * p_weight
    if d_weight and td.any():
        lagged = real + tf
        derivative = d_weight * kc * td / (lagged**2 + imag**2)
        in_phase += derivative * lagged
        ki = ki - derivative
    response = np.empty(in_phase.shape, dtype=np.complex128)
    response.real, response.imag = in_phase, ki * imag
    return response
