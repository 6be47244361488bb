"""The campaign's first 200 seeds, and proof that it can fail."""

import pytest

from edgetune.service.actions.handback import HandBack
from edgetune.service.actions.interference import InterferenceCheck
from edgetune.service.actions.undo_log import UndoLog
from edgetune.service.actions.writeback import WriteBack
from tests.campaign.run import account, play, play_until_struck
from tests.campaign.scripts import Blow, Script, draw

# Rare meetings of faults, such as a bad tag or a clamp in the middle of walking a gain.
RARE = (1393, 1895, 3286, 4125, 4557, 6065, 6223, 7007, 7071, 8367, 9696, 12066, 16148, 102635)


@pytest.mark.parametrize("seed", [*range(200), *RARE])
def test_no_promise_is_broken(seed):
    run = play_until_struck(draw(seed))
    assert not run.breaches, account(run)


async def nothing(*_, **__):
    return None


async def unjournalled(undo, *_, **changes):
    undo.entry = undo.entry.replace(**changes)


async def unrepaired(writeback):
    return writeback.retune.old


@pytest.mark.parametrize(
    ("sabotage", "scene", "blow", "found"),
    [
        ((HandBack, "_release", nothing), "relay", Blow("abort", 8, "seconds"), "mode was left"),
        ((UndoLog, "save", unjournalled), "step", Blow("crash", 8, "seconds"), "the journal"),
        (
            (InterferenceCheck, "foreign_output", lambda *_: None),
            "relay",
            Blow("operator: output", 8, "seconds"),
            "left at",
        ),
        ((WriteBack, "_repair", unrepaired), "approval", Blow("crash", 18), "the block runs"),
    ],
)
def test_a_sabotaged_engine_is_found_out(monkeypatch, sabotage, scene, blow, found):
    monkeypatch.setattr(*sabotage)
    run = play(Script(scene, (blow,), watchdog=False))
    assert any(found in breach for breach in run.breaches), account(run)
