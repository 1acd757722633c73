"""The HTTP reference, as one page with no script: a vehicle's network cannot fetch a viewer for OpenAPI."""

import json
import shlex
from collections.abc import Iterator
from html import escape
from typing import Any
from urllib.parse import quote

from kalmanrt.model import Model
from kalmanrt_service.schemas import Reading

Schema = dict[str, Any]
_INLINE = {"Reading": Reading.model_json_schema()}  # the routes spell it out


def reference_html(spec: Schema, model: Model | None, address: str) -> str:
    """The examples are for `model`, on the server at `address`."""
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        '<title>kalmanrt: HTTP reference</title><link rel="icon" href="page/icon.svg">'
        '<link rel="stylesheet" href="page/plots.css"><link rel="stylesheet" href="page/page.css">'
        '<main><h1>kalmanrt: HTTP reference</h1><p>For tools: <a href="openapi.json">openapi.json</a>.</p>'
    )
    routes = (_route(verb, path, route) for path, verbs in spec["paths"].items() for verb, route in verbs.items())
    shapes = (_shape(name, schema) for name, schema in (spec["components"]["schemas"] | _INLINE).items())
    return "\n".join(
        [
            head,
            _introduction(model, address) if model else "",
            "<h2>Routes</h2>",
            *routes,
            "<h2>Shapes</h2>",
            *shapes,
            "</main></html>",
        ]
    )


def _introduction(model: Model, address: str) -> str:
    path, host = f"/v1/models/{quote(model.name, safe='')}", address.rstrip("/").removeprefix("http://")
    reading = {"time": 0.0, "values": dict.fromkeys(model.inputs, 0.0)}
    command = f"curl {shlex.quote(f'{host}{path}/tracks/first/readings')} \\\n  -d {shlex.quote(json.dumps(reading))}"
    return f"""<h2>An example</h2><p>This gives the track <code>first</code> a reading, and is answered with its
<a href="#Estimate">Estimate</a>.</p><pre>{escape(command)}</pre>
<h2>The token</h2><p>If the server has <code>KALMANRT_TOKEN</code> set, each request under <code>/v1</code> needs
the header <code>Authorization: Bearer TOKEN</code>. A browser cannot set a socket's headers.
It offers two subprotocols instead:
<code>kalmanrt</code>, and <code>bearer.</code> followed by the token in base64url.</p>
<h2>The WebSocket</h2><p>For a stream of readings, open</p><pre>{escape(path)}/stream</pre>
<p>Each message is a <a href="#Reading">Reading</a> or an array of them, as below. The reply is an
<a href="#Estimate">Estimate</a> or a <a href="#Refusal">Refusal</a> for each. Without <code>track</code>,
the readings go to a track that ends with the socket.
<code>/watch?track=NAME</code> in place of <code>/stream</code> only looks on.</p>
<pre>{escape(json.dumps({"track": "first"} | reading))}</pre>"""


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
    if schema.get("title") in _INLINE:
        return _kind({"$ref": schema["title"]})
    return f"array of ({_kind(schema['items'])})" if "items" in schema else escape(schema.get("type", "any"))
