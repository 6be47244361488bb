"""The OpenAPI document: FastAPI's own, with the type of errors and an example of each body."""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from fastapi import FastAPI
from fastapi.routing import APIRoute

from edgetune.web.problems import Problem

DESCRIPTION = (
    "Send a token as `Authorization: Bearer TOKEN`. Times are in seconds, and signals in % of "
    "span unless a type says otherwise. The lists in the examples are cut short."
)
EXAMPLES = Path(__file__).with_name("examples.json")  # by the name of the type
# Clients are generated from schema names, so these keep theirs whatever Python calls the class.
SCHEMA_NAMES = {"TuningOptions": "Wishes", "BlockSnapshot": "Basis", "LoopInfo": "Site"}


def operation_id(route: APIRoute) -> str:
    """What a generated client calls its method."""
    return route.name


def _with_schema_names(api: dict[str, Any]) -> dict[str, Any]:
    text = json.dumps(api)
    for python_name, schema_name in SCHEMA_NAMES.items():
        text = re.sub(rf'(?<=["/]){python_name}(?=")', schema_name, text)
    renamed: dict[str, Any] = json.loads(text)
    return renamed


def install(app: FastAPI) -> None:
    plain = app.openapi

    @cache
    def document() -> dict[str, Any]:
        api = _with_schema_names(plain())
        schemas = api["components"]["schemas"]
        schemas[Problem.__name__] = Problem.model_json_schema()
        for name, example in json.loads(EXAMPLES.read_text(encoding="utf-8")).items():
            schemas[name]["examples"] = [example]
        return api

    app.openapi = document  # type: ignore[method-assign]  # the hook that FastAPI documents
