"""Describe the command line, and the profiles that it lists."""

import json

from typer.main import get_command
from typer.testing import CliRunner

from edgetune.cli.main import app
from tests.released.annotations import describe_type, plain


def run_json(*arguments):
    result = CliRunner().invoke(app, [*arguments, "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def describe_commands(application=app):
    yield from _describe_command(("commands", "edgetune"), get_command(application))


def describe_profiles():
    """Each built-in profile, with the facts and tag roles that a configuration may name."""
    for profile in run_json("profiles"):
        path = ("profiles", profile["name"])
        yield (*path, "acknowledge"), {"includes": profile["acknowledge"]}
        yield (*path, "tags"), {"includes": list(run_json("profiles", profile["name"])["tags"])}


def _describe_command(path, command):
    yield path, {}
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for parameter in command.params:
        facts = {"required": True} if parameter.required else {"default": plain(parameter.default)}
        if parameter.envvar:
            facts["environment"] = parameter.envvar
        facts |= {k: v for k in ("min", "max") if (v := getattr(parameter, k)) is not None}
        hint = parameter.type_descriptor.annotation
        if parameter in arguments:
            names = [f"argument {arguments.index(parameter) + 1}"]
        else:
            names = [*parameter.opts, *parameter.secondary_opts]
        for name in names:
            yield from _flattened(describe_type((*path, name), hint, "accepts", **facts))
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _describe_command((*path, name), subcommand)


def _flattened(entries):
    """A list as its item, since an input that may be repeated may also be given once."""
    *items, (path, facts) = entries
    if facts["accepts"] == ["list"]:
        [(_, item)] = items
        return [(path, facts | item | {"repeats": True})]
    return [*items, (path, facts)]
