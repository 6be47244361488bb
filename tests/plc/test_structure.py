"""Rules for the source that import-linter cannot state."""

import re
from pathlib import Path

import edgetune
from edgetune.plc.links.endpoints import DRIVERS

ROOT = Path(edgetune.__file__).parent


def lines_matching(pattern, paths):
    assert paths
    return [
        f"{path.relative_to(ROOT)}:{number}: {line.strip()}"
        for path in paths
        for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1)
        if re.search(pattern, line, re.IGNORECASE)
    ]


def test_the_engine_names_no_protocol():
    names = {name for d in DRIVERS.values() for name in (d.protocol, d.title, *d.schemes)}
    engine = [path for part in ("service", "web") for path in (ROOT / part).rglob("*.py")]
    assert lines_matching("|".join(map(re.escape, names)), engine) == []


def test_only_the_adapter_uses_the_internals_of_asyncua():
    internals = r"ua_binary|ua_client|asyncua\.common|ua\.utils|uaclient\.protocol|client\._[a-z]"
    paths = sorted(ROOT.rglob("*.py"))
    users = {line.partition(":")[0] for line in lines_matching(internals, paths)}
    assert users == {str(Path("plc/links/opcua/adapter.py"))}
