"""The HTTP reference, as one page with no script: a vehicle's network cannot fetch a viewer for OpenAPI."""

from collections.abc import Iterator
from html import escape
from typing import Any

Schema = dict[str, Any]


def reference_html(spec: Schema) -> str:
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        '<title>kalmanrt: HTTP reference</title><link rel="icon" href="page/icon.svg">'
        '<link rel="stylesheet" href="page/plots.css"><link rel="stylesheet" href="page/page.css">'
        '<main><h1>kalmanrt: HTTP reference</h1><p>For tools: <a href="openapi.json">openapi.json</a>.</p>'
    )
    routes = (_route(verb, path, route) for path, verbs in spec["paths"].items() for verb, route in verbs.items())
    shapes = (_shape(name, schema) for name, schema in spec["components"]["schemas"].items())
    return "\n".join([head, "<h2>Routes</h2>", *routes, "<h2>Shapes</h2>", *shapes, "</main></html>"])


def _route(verb: str, path: str, route: Schema) -> str:
    rows = [
        (f"{p['name']}, in the {p['in']}", _kind(p["schema"]), p.get("description", ""))
        for p in route.get("parameters", ())
    ]
    rows += [("body", kind, "") for kind in _kinds(route.get("requestBody", {}))]
    rows += [(status, " or ".join(_kinds(r)), r["description"]) for status, r in route["responses"].items()]
    return f"<h3>{verb.upper()} {escape(path)}</h3><p>{escape(route.get('description', ''))}</p>{_table(rows)}"


def _shape(name: str, schema: Schema) -> str:
    rows = [(key, _kind(field), field.get("description", "")) for key, field in schema.get("properties", {}).items()]
    return f'<h3 id="{escape(name)}">{escape(name)}</h3><p>{escape(schema.get("description", ""))}</p>{_table(rows)}'


def _table(rows: list[tuple[str, str, str]]) -> str:
    cells = (f"<dt><code>{escape(name)}</code>: {kind}</dt><dd>{escape(meaning)}</dd>" for name, kind, meaning in rows)
    return f"<dl>{''.join(cells)}</dl>"


def _kinds(message: Schema) -> Iterator[str]:
    return (_kind(content.get("schema", {})) for content in message.get("content", {}).values())


def _kind(schema: Schema) -> str:
    if "$ref" in schema:
        name = escape(schema["$ref"].rpartition("/")[2])
        return f'<a href="#{name}">{name}</a>'
    if "anyOf" in schema:
        return " or ".join(map(_kind, schema["anyOf"]))
    if "properties" in schema:
        return "{" + ", ".join(f"{escape(key)}: {_kind(field)}" for key, field in schema["properties"].items()) + "}"
    return f"array of ({_kind(schema['items'])})" if "items" in schema else escape(schema.get("type", "any"))
