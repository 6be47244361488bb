"""Describe JSON schemas and an OpenAPI document. Each function yields `(path, facts)`."""

import json
import re

_BOUNDS = {
    "minimum": "min",
    "maximum": "max",
    "minLength": "min_length",
    "maxLength": "max_length",
    "minItems": "min_length",
    "maxItems": "max_length",
}


def describe_openapi(api):
    schemas = api["components"]["schemas"]
    sent, received = [], []
    for route, operations in api["paths"].items():
        for method, operation in operations.items():
            yield from _describe_operation(("routes", f"{method.upper()} {route}"), operation)
            sent += [operation.get("parameters"), operation.get("requestBody")]
            received.append(operation["responses"])
    used = {"accepts": _reachable(sent, schemas), "gives": _reachable(received, schemas)}
    for name, schema in schemas.items():
        directions = [direction for direction, names in used.items() if name in names]
        yield from describe_schema(("schemas", name), schema, directions)


def describe_schema(path, schema, directions, **facts):
    """`directions` holds "accepts", "gives" or both. A named schema is described by its name."""
    kinds, choices = set(), []
    for member in schema.get("anyOf") or schema.get("oneOf") or [schema]:
        kinds.add(member.get("$ref", "").rpartition("/")[2] or member.get("type", "Any"))
        choices += member.get("enum", [member["const"]] if "const" in member else [])
        if "accepts" in directions:
            facts |= _bounds(member)
        yield from _describe_children(path, member, directions)
    if choices:
        facts["choices"] = choices
    # FastAPI leaves out a default of null.
    defaults_to_null = "null" in kinds and not facts.get("required") and path[-1][0] != "["
    if "accepts" in directions and ("default" in schema or defaults_to_null):
        facts["default"] = schema.get("default")
    yield path, facts | dict.fromkeys(directions, sorted(kinds))


def _describe_children(path, schema, directions):
    for name, field in schema.get("properties", {}).items():
        presence = {"required" if each == "accepts" else "always": True for each in directions}
        facts = presence if name in schema.get("required", ()) else {}
        yield from describe_schema((*path, name), field, directions, **facts)
    for index, item in enumerate(schema.get("prefixItems", ())):
        yield from describe_schema((*path, f"[{index}]"), item, directions)
    if isinstance(items := schema.get("items", schema.get("additionalProperties")), dict):
        yield from describe_schema((*path, "[]"), items, directions)


def _bounds(schema):
    bounds = {fact: schema[key] for key, fact in _BOUNDS.items() if key in schema}
    if "exclusiveMinimum" in schema:
        bounds["min"] = f"> {schema['exclusiveMinimum']}"
    if "exclusiveMaximum" in schema:
        bounds["max"] = f"< {schema['exclusiveMaximum']}"
    return bounds


def _describe_operation(path, operation):
    responses = operation["responses"]
    yield path, {"operation": operation["operationId"], "includes": sorted(responses)}
    for parameter in operation.get("parameters", ()):
        name = f"{parameter['in']} {parameter['name']}"
        facts = {"required": True} if parameter.get("required") else {}
        yield from describe_schema((*path, name), parameter["schema"], ["accepts"], **facts)
    body = operation.get("requestBody", {})
    if body:
        yield (*path, "body"), {"accepts": sorted(body["content"])}
        if body.get("required"):
            yield (*path, "body"), {"required": True}
    for media, content in body.get("content", {}).items():
        yield from describe_schema((*path, "body", media), content["schema"], ["accepts"])
    for status, response in responses.items():
        for media, content in response.get("content", {}).items():
            # Every error is a Problem, as tests/web/test_openapi.py checks: spare those lines.
            if not (status >= "400" and media == "application/problem+json"):
                schema = content.get("schema", {})
                yield from describe_schema((*path, f"{status} {media}"), schema, ["gives"])


def _reachable(document, schemas):
    """The names of the schemas that `document` refers to, directly or through others."""
    names, pending = set(), [document]
    while pending:
        found = set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(pending.pop())))
        pending += [schemas[name] for name in found - names]
        names |= found
    return names
