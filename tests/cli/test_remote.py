"""The remote commands, against a service that answers before a write-back has ended."""

import pytest
from typer.testing import CliRunner

from edgetune.cli import remote
from edgetune.cli.client import Client


@pytest.mark.parametrize(
    ("command", "end", "code"),
    [
        (["approve", "--digest", "d"], "probation", 0),
        (["approve", "--digest", "d"], "aborted", 1),
        (["rollback"], "rolled_back", 0),
    ],
)
def test_a_slow_write_back_is_followed_to_its_end(monkeypatch, command, end, code):
    states = iter(["applying", "applying", end])

    def answer(*_, **__):
        return {"id": "j", "state": next(states), "reason": None}

    monkeypatch.setattr(Client, "_ask", answer)
    result = CliRunner().invoke(remote.app, [*command, "j", "--token", "t", "--json"])
    assert (result.exit_code, f'"{end}"' in result.stdout) == (code, True)
