"""Ratios of polynomials in s, with enough arithmetic to write a controller as it is printed."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import dropwhile, zip_longest
from operator import not_

import numpy as np

from edgetune.control.model import Complexes, Floats

Polynomial = tuple[float, ...]  # descending powers of s


def product(*factors: Polynomial) -> Polynomial:
    result: Polynomial = (1.0,)
    for factor in factors:
        if len(result) == 1:
            result = tuple([result[0] * term for term in factor])
            continue
        terms = [0.0] * (len(result) + len(factor) - 1)
        for i, a in enumerate(result):
            for j, b in enumerate(factor):
                terms[i + j] += a * b
        result = tuple(terms)
    return result


def total(first: Polynomial, second: Polynomial) -> Polynomial:
    pairs = zip_longest(reversed(first), reversed(second), fillvalue=0.0)
    return tuple(a + b for a, b in pairs)[::-1]


def trimmed(coefficients: Iterable[float]) -> Polynomial:
    """Without leading zeros, so that the length gives the degree."""
    return tuple(dropwhile(not_, coefficients)) or (0.0,)


def angle(roots: Complexes, omega: Floats) -> Floats:
    """The phase of the product of (jω − root), continuous in ω > 0.

    At low frequency a left root gives 0, one at the origin π/2, and a right one π.
    """
    turn = np.arctan2(omega[:, None] - roots.imag, np.abs(roots.real))
    return np.asarray(np.where(roots.real > 0, np.pi - turn, turn).sum(axis=1))


def value_at(polynomial: Floats, points: Complexes) -> Complexes:
    """Horner's scheme, as np.polyval but in place."""
    first, *others = polynomial.tolist()
    value = np.full(points.shape, first, dtype=np.complex128)
    for term in others:
        value *= points
        value += term
    return value


def from_roots(roots: Iterable[complex]) -> Floats:
    """The monic polynomial with these roots, which are real or in conjugate pairs."""
    terms: list[complex] = [1.0]
    for root in roots:
        terms = [a - root * b for a, b in zip([*terms, 0.0], [0.0, *terms], strict=True)]
    return np.array([term.real for term in terms])


def roots_of(polynomial: Polynomial) -> Complexes:
    return np.array(_roots(tuple(polynomial)), dtype=np.complex128)


@lru_cache(maxsize=64)  # an analysis asks for those of the same few models many times
def _roots(polynomial: Polynomial) -> tuple[complex, ...]:
    return tuple(np.roots(polynomial).tolist())


@dataclass(frozen=True, slots=True)
class Rational:
    """num(s)/den(s). Arithmetic cancels common powers of s, and no other factor."""

    num: Polynomial
    den: Polynomial = (1.0,)

    @classmethod
    def of(cls, num: Iterable[float], den: Iterable[float] = (1.0,)) -> "Rational":
        top, bottom = trimmed(num), trimmed(den)
        if top == (0.0,):
            return cls(top)
        while top[-1] == 0 and bottom[-1] == 0:
            top, bottom = top[:-1], bottom[:-1]
        return cls(top, bottom)

    def response(self, omega: Floats) -> Complexes:
        s = 1j * omega
        return np.asarray(np.polyval(self.num, s) / np.polyval(self.den, s), dtype=np.complex128)

    def __add__(self, other: "Rational | float") -> "Rational":
        term = _rational(other)
        if self.den == term.den:
            return Rational.of(total(self.num, term.num), self.den)
        num = total(product(self.num, term.den), product(term.num, self.den))
        return Rational.of(num, product(self.den, term.den))

    def __mul__(self, other: "Rational | float") -> "Rational":
        factor = _rational(other)
        return Rational.of(product(self.num, factor.num), product(self.den, factor.den))

    def __sub__(self, other: "Rational | float") -> "Rational":
        return self + -1.0 * other

    __radd__ = __add__
    __rmul__ = __mul__


def _rational(value: Rational | float) -> Rational:
    return value if isinstance(value, Rational) else Rational((value,))
