"""Faults in a configuration, gathered so that all are reported at once."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

from pydantic import ValidationError
from pydantic_core import ErrorDetails

MISSING = "missing; it has no default"
UNKNOWN = "unknown key"
_IN_TOML_TERMS = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list in square brackets",
    "model_type": "a table",
    "path_type": "a path in quotes",
    "string_type": "text in quotes",
    "tuple_type": "a list in square brackets",
}


@dataclass(frozen=True)
class ConfigIssue:
    key: str  # dotted, as in the file
    problem: str  # says what was expected

    def under(self, parent: str) -> "ConfigIssue":
        return ConfigIssue(f"{parent}.{self.key}" if self.key else parent, self.problem)

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


class ConfigError(Exception):
    def __init__(self, faults: Iterable[ConfigIssue]) -> None:
        self.faults = tuple(faults)
        super().__init__("\n".join(map(str, self.faults)))


def issues_of(error: ValidationError) -> list[ConfigIssue]:
    return [ConfigIssue(".".join(map(str, e["loc"])), _problem(e)) for e in error.errors()]


def with_hint(fault: ConfigIssue, known: Iterable[str]) -> ConfigIssue:
    """Add to the fault of an unknown key the known key that was probably meant."""
    typed = fault.key.rpartition(".")[2]
    if fault.problem == UNKNOWN and (close := get_close_matches(typed, list(known), n=1)):
        hint = "it belongs in another table" if close == [typed] else f"did you mean {close[0]}?"
        return ConfigIssue(fault.key, f"{UNKNOWN}; {hint}")
    return fault


def _problem(error: ErrorDetails) -> str:
    match error["type"]:
        case "missing":
            return MISSING
        case "extra_forbidden":
            return UNKNOWN
        case "value_error":
            return error["msg"].removeprefix("Value error, ")
        case kind if kind in _IN_TOML_TERMS:
            return f"expected {_IN_TOML_TERMS[kind]}, not {error['input']!r}"
    return f"{error['msg'].replace('Input should be', 'expected')}, not {error['input']!r}"
