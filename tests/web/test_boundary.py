"""The web layer calls the service's methods, and reaches through to none of its parts."""

import ast
import inspect
from pathlib import Path

from edgetune import web
from edgetune.service.service import Service

ENGINE_ONLY = {"supervisor", "objection"}  # they give or take a loop's supervisor


def test_each_use_of_the_service_is_one_of_its_methods():
    used = {
        node.attr
        for path in Path(web.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "service"
    }
    methods = {name for name, _ in inspect.getmembers(Service, inspect.isfunction)}
    assert {"start", "reload"} <= used
    assert used - {name for name in methods - ENGINE_ONLY if not name.startswith("_")} == set()
