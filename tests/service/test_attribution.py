"""Whose doing a value is."""

import math

import pytest

from edgetune.service.actions.attribution import (
    Author,
    Move,
    OwnValues,
    ReadTime,
    author_of,
    parameters_among,
)

PROMPT = ReadTime(earliest=10.0, latest=10.1)
LAGGING = ReadTime(earliest=7.0, latest=10.1, timed=False, lags=True)
HELD = OwnValues(held=(50.0, 60.0))


def after_move(**state):
    """From 50 to 60."""
    return HELD._replace(moves=[Move(60.0, 50.0, **{"sent": 9.0} | state)])


@pytest.mark.parametrize(
    ("value", "own", "read", "author"),
    [
        (60.0004, HELD, PROMPT, Author.EDGETUNE),
        (None, HELD, PROMPT, Author.EDGETUNE),
        (60.1, HELD, PROMPT, Author.PERSON),
        (52.0, HELD._replace(drift=5.0), PROMPT, Author.EDGETUNE),
        (math.nan, HELD, PROMPT, Author.NO_EVIDENCE),
        (70.0, HELD, PROMPT._replace(behind=True), Author.NO_EVIDENCE),
        # A value that edgetune replaced at 8 s
        (45.0, HELD._replace(replaced=[(45.0, 8.0)]), LAGGING, Author.NO_EVIDENCE),
        (45.0, HELD._replace(replaced=[(45.0, 8.0)]), LAGGING._replace(earliest=9), Author.PERSON),
        (45.0, HELD._replace(replaced=[(45.0, 8.0)]), PROMPT, Author.PERSON),
        # A move that stopped on its way, went past its end, or was rounded
        (55.0, after_move(), PROMPT, Author.LIMIT),
        (55.0, after_move(), LAGGING, Author.UNCLEAR),
        (55.0, after_move(read_back=True), PROMPT, Author.UNCLEAR),
        (55.0, after_move(proven=True), PROMPT, Author.PERSON),
        (55.0, after_move(sent=11.0), PROMPT, Author.PERSON),
        (65.0, after_move(), PROMPT, Author.PERSON),
        (60.3, after_move(read_back=True)._replace(rounds=True), PROMPT, Author.LIMIT),
        (60.3, after_move(read_back=True), PROMPT, Author.PERSON),
    ],
)
def test_an_output_or_a_setpoint(value, own, read, author):
    assert author_of(value, own, read) is author


def test_a_mix_of_edgetunes_own_tunings_is_its_own():
    old, new = {"p": 1.0, "i": 10.0}, {"p": 2.0, "i": 20.0}
    assert parameters_among({"p": 2.0000001, "i": 10.0}, old, new)
    assert not parameters_among({"p": 10.0, "i": 10.0}, old, new)
    assert parameters_among({"p": 1.5}, old, new, {"p": 1.5})
