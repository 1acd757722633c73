"""What programs can use: the packages' names and arguments, the commands' flags, and the routes."""

import inspect
from importlib import import_module

import typer.main

from kalmanrt import Model, bundled
from kalmanrt_cli.main import app
from kalmanrt_service.app import create_app

PACKAGES = ("kalmanrt", "kalmanrt_client", "kalmanrt_models", "kalmanrt_export")


def _parameters(function):
    """[name, whether it may be given by position, its default or None if it is required]"""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind is not p.KEYWORD_ONLY, None if p.default is p.empty else repr(p.default)] for p in listed]


def _members(name, thing):
    if inspect.isfunction(thing):
        yield name, _parameters(thing)
        return
    yield name, []
    for member in dir(thing):
        if not member.startswith("_") and not hasattr(Exception, member):
            value = getattr(thing, member)
            yield f"{name}.{member}", _parameters(value) if inspect.isfunction(value) or inspect.ismethod(value) else []
    if name.endswith("Client"):
        yield f"{name}()", _parameters(thing)


def interface():
    modules = map(import_module, PACKAGES)
    offered = {
        f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in (*m.__all__, *getattr(m, "_HOMES", ()))
    }
    commands = typer.main.get_command(app).commands
    paths = create_app([Model.load(bundled.MODELS[0])]).openapi()["paths"]
    return {
        "python": dict(pair for name, thing in offered.items() for pair in _members(name, thing)),
        "flags": sorted(
            f"{name} {flag}"
            for name, command in commands.items()
            for parameter in command.params
            for flag in (*parameter.opts, *parameter.secondary_opts)
            if flag.startswith("-")
        ),
        "routes": sorted(f"{method} {path}" for path, methods in paths.items() for method in methods),
    }
