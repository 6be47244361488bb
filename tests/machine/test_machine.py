"""The state machine's seeded run, and proof that it can fail.

For a long run, with other examples for each seed:

    EDGETUNE_MACHINE_EXAMPLES=1000 EDGETUNE_MACHINE_SEED=1 pytest -s tests/machine -k no_promise
"""

import os
from collections import Counter

import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from edgetune.service.actions.handback import HandBack
from edgetune.service.jobs.admission import Neighbours
from edgetune.service.jobs.applying import TuningChange
from tests.machine.machine import ServiceMachine

EXAMPLES = int(os.environ.get("EDGETUNE_MACHINE_EXAMPLES", "40"))
SEED = int(os.environ.get("EDGETUNE_MACHINE_SEED", "0"))
DEEP = (
    "analysing -> proposed",
    "running -> aborted",
    "applying -> probation",
    "applying -> needs_attention",
    "applying -> rolled_back",
    "probation -> applied",
    "applied -> probation",
    "automatic rollback",
    "pending restore",
    "paused at rest",
    "request granted: acknowledge",
    "request granted: keep trying",
    "restart during a test",
)


def explore(examples, first_seed):
    """A failure is not shrunk, which takes minutes: its message tells the whole story."""
    reached = Counter()
    machine = seed(first_seed)(lambda: ServiceMachine(reached))
    limits = settings(max_examples=examples, stateful_step_count=20, phases=[Phase.generate])
    run_state_machine_as_test(machine, settings=settings(limits, report_multiple_bugs=False))
    return reached


def test_no_promise_is_broken():
    reached = explore(EXAMPLES, SEED)
    print(*(f"{count:7} {what}" for what, count in sorted(reached.items())), sep="\n")
    assert [what for what in DEEP if not reached[what]] == []


async def nothing(*_):
    return None


async def forget(change, task, job, cause):
    change.latch(task, job, cause)
    change._pass(job, None)


@pytest.mark.parametrize(
    ("sabotage", "found"),
    [
        ((HandBack, "_release", nothing), "with its loop at"),
        ((Neighbours, "objection", lambda *_: None), "held at once"),
        ((TuningChange, "roll_back_automatically", forget), "with a rollback latched"),
    ],
)
def test_a_sabotaged_engine_is_found_out(monkeypatch, sabotage, found):
    monkeypatch.setattr(*sabotage)
    with pytest.raises(AssertionError, match=f"BROKEN: .*{found}"):
        explore(100, 0)
