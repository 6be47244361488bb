"""`edgetune profiles`, and the part of `edgetune convert` that goes from profile to profile."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgetune.cli.output import Exit, JsonFlag, console, fail, print_json

if TYPE_CHECKING:
    from edgetune.plc.controllers.notation import Notation
    from edgetune.plc.controllers.profile import Profile

app = typer.Typer()

UNTRIED = "No profile has been tried on hardware."

Range = tuple[float, float]
FolderOption = Annotated[
    list[Path] | None, typer.Option("--profile-dir", help="A folder of the site's own profiles.")
]
PvRangeOption = Annotated[
    Range | None, typer.Option(metavar="LOW HIGH", help="For profiles: the PV's range.")
]
OpRangeOption = Annotated[
    Range, typer.Option(metavar="LOW HIGH", help="For profiles: the output's range.")
]
DirectionOption = Annotated[
    bool | None,
    typer.Option("--op-raises-pv/--op-lowers-pv", help="For profiles whose gain has a sign."),
]


@app.command()
def profiles(
    name: Annotated[str | None, typer.Argument(help="Show this one in full.")] = None,
    folders: FolderOption = None,
    as_json: JsonFlag = False,
) -> None:
    """List the controller profiles, or show one with its tags and unconfirmed facts."""
    known = _load(folders)
    if name is None:
        _list([_summary(profile) for profile in known.values()], as_json)
    elif name in known:
        _show(_details(known[name]), as_json)
    else:
        fail(f"no profile is called {name!r}; there are {', '.join(known)}")


def _load(folders: list[Path] | None) -> Mapping[str, "Profile"]:
    from edgetune.plc.config_issues import ConfigError
    from edgetune.plc.controllers.profile import load_profiles

    try:
        return load_profiles(folders or ())
    except ConfigError as error:
        fail(str(error))


def _summary(profile: "Profile") -> dict[str, Any]:
    return {
        "name": profile.name,
        "title": profile.title,
        **profile.law.model_dump(include={"form", "gain", "integral", "derivative"}),
        "acknowledge": [name for name, fact in profile.facts.items() if fact.gates],
    }


def _details(profile: "Profile") -> dict[str, Any]:
    return _summary(profile) | {
        "parameters": {role: term.name for role, term in profile.terms.items()},
        "no_manual": profile.manual.barred,
        "advisory": profile.write.barred,
        "notes": profile.notes,
        "facts": {name: fact.model_dump() for name, fact in profile.facts.items()},
        "refuses_when": [need.otherwise for need in profile.requires.values()],
        "tags": dict.fromkeys(profile.roles) | profile.tags,
        "sources": profile.sources,
    }


def _list(summaries: list[dict[str, Any]], as_json: bool) -> None:
    from rich.table import Column, Table

    if as_json:
        print_json(summaries)
        return
    table = Table(Column("Profile", no_wrap=True), "Block", "To acknowledge", box=None)
    for each in summaries:
        table.add_row(each["name"], each["title"], str(len(each["acknowledge"]) or ""))
    console().print(table)
    typer.echo(f"\n{UNTRIED} `edgetune profiles NAME` shows one.")


def _show(details: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(details)
        return
    facts = [
        f"{name} (blocks {', '.join(fact['gates']) or 'nothing'}): {fact['says']}"
        for name, fact in details["facts"].items()
    ]
    names = details["parameters"]
    keys = {"form": "", "gain": names["p"], "integral": names["i"], "derivative": names["d"]}
    sections = {
        "Controller keys": [
            f"{key} = {details[key] or 'given by the loop'}" + (f" ({name})" if name else "")
            for key, name in keys.items()
        ],
        "No tests in manual": [details["no_manual"]] if details["no_manual"] else [],
        "Always advisory": [details["advisory"]] if details["advisory"] else [],
        "Notes": details["notes"],
        "Refuses a block when": details["refuses_when"],
        "Unconfirmed facts (check each, then list it in controller.acknowledge)": facts,
        "Tags": [f"{role}: {_address(tag)}" for role, tag in details["tags"].items()],
        "Sources": details["sources"],
    }
    typer.echo(f"{details['name']}: {details['title']}\n{UNTRIED}")
    for heading, lines in sections.items():
        if lines:
            typer.echo("\n  ".join([f"\n{heading}", *lines]))


def _address(tag: str | Mapping[str, object] | None) -> str:
    if isinstance(tag, Mapping):
        return ", ".join(f"{key} {value}" for key, value in tag.items())
    return f"PREFIX.{tag}" if tag else "given by the loop"


@dataclass(frozen=True)
class Loop:
    """What the command line says of the loop whose tuning is converted."""

    pv_range: Range | None
    op_range: Range
    op_raises_pv: bool | None


def names_one(text: str, folders: list[Path] | None) -> bool:
    return text.partition(",")[0] in _load(folders)


def convert(
    given: dict[str, float],
    source: str,
    target: str,
    loop: Loop,
    folders: list[Path] | None,
    as_json: bool,
) -> None:
    """Keep the gain and the zeros. Each block keeps its own filter and setpoint weights."""
    from edgetune.control.pid import Pid
    from edgetune.plc.controllers.interface import Unusable

    known = _load(folders)
    old = _notation("--from", source, loop, known, -1 if loop.op_raises_pv is False else 1)
    setting = old.decode(given)
    if setting is None:
        fail(f"these values are no working controller in {old.profile.name}")
    sign = 1 if setting.kc > 0 else -1
    if loop.op_raises_pv not in (None, sign > 0):
        fail(f"in {old.profile.name} the sign of P means the opposite direction")
    new = _notation("--to", target, loop, known, sign)
    _check_enough_is_known(old, new, loop)
    kc, ti, td = setting.kc, setting.ti, setting.td
    stretch = 1 + td / ti if old.law.form == "series" else 1.0
    try:
        values = new.encode(new.setting(Pid(kc * stretch, ti * stretch, td / stretch)))
    except Unusable as refusal:
        fail(f"{new.profile.name} cannot take this tuning: {refusal}", Exit.REFUSED)
    if td:
        held = new.decode(values)
        lags = setting.runs.tf, held.runs.tf if held else 0.0
        if not math.isclose(*lags, rel_tol=0.05):
            note = (
                "note: the derivative's lag goes from {:.3g} s to {:.3g} s, at each block's default"
            )
            typer.echo(note.format(*lags), err=True)
    if as_json:
        print_json(values)
        return
    for role, value in values.items():
        shown = new.parameters[role]
        typer.echo(f"{role} = {value:.7g}  ({shown.name}, {shown.unit})")


def _notation(
    option: str, text: str, loop: Loop, known: Mapping[str, "Profile"], sign: int
) -> "Notation":
    from edgetune.control.span import Span
    from edgetune.plc.config_issues import ConfigError
    from edgetune.plc.controllers.notation import notation_for

    pv_span, op_span = Span(*(loop.pv_range or (0, 100))), Span(*loop.op_range)
    for flag, span in (("--pv-range", pv_span), ("--op-range", op_span)):
        if not 0 < span.width < math.inf:
            fail(f"{flag}: expected LOW below HIGH")
    name, *pairs = text.split(",")
    keys = {key: _number_or_word(value) for key, _, value in (p.partition("=") for p in pairs)}
    try:
        return notation_for(
            name, keys, pv_span=pv_span, op_span=op_span, sign=sign, sample_time=1, profiles=known
        )
    except ConfigError as error:
        fail(
            "\n  ".join(
                [f"{option} {text}: expected PROFILE[,KEY=VALUE...]", *map(str, error.faults)]
            )
        )


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _check_enough_is_known(old: "Notation", new: "Notation", loop: Loop) -> None:
    per_span = {each.law.gain in ("span", "band-percent") for each in (old, new)}
    if len(per_span) > 1 and loop.pv_range is None:
        fail("one gain is per PV unit and the other per span: give --pv-range LOW HIGH")
    if new.law.signed_gain and not old.law.signed_gain and loop.op_raises_pv is None:
        fail(f"the gain of {new.profile.name} has a sign: give --op-raises-pv or --op-lowers-pv")
