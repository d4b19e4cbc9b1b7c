"""The public surface of the installed package, as plain data.

    python -m tests.support.surface tests/data/surface/RELEASE.json

stores that of a release, which tests/test_surface.py then holds all later code to.
"""

import dataclasses
import http.client
import inspect
import json
import re
import signal
import sys
import typing
from contextlib import closing
from pathlib import Path
from unittest import mock
from urllib.parse import urlsplit

import click
import flask
from pydantic import BaseModel

import matrad_invrob
from matrad_invrob import intervals
from matrad_invrob.cli import main
from tests.support import DATA

REQUIRED = "required"
# Only the library makes these, from parts that are not public, so no call constructs them.
_RESULTS = {"Front", "Plan", "Evaluation", "UnrefinedFront"}
_RESULTS |= {"intervals.IntervalFront", "intervals.RelaxedSolution"}
_CALLED = {"__len__", "__iter__", "__getitem__", "__enter__", "__exit__", "__call__"}


def _public():
    names = {name: getattr(matrad_invrob, name) for name in matrad_invrob.__all__}
    return names | {f"intervals.{name}": getattr(intervals, name) for name in intervals.__all__}


def _shown(default):
    if default is inspect.Parameter.empty:
        return REQUIRED
    if callable(default):
        return "a function"
    return repr(float(default) if type(default) is int else default)


def _parameters(function):
    """The name, kind and default of each."""
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name.lower(), _shown(p.default)] for p in parameters if p.name != "self"
    ]


def _own_classes(kind):
    return [own for own in kind.__mro__ if own.__module__.startswith("matrad_invrob")]


def _fields(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
    return list(getattr(kind, "_fields", ()))


def _attributes(kind):
    """Those of the class, its fields, and those that its constructor sets."""
    names = set(_fields(kind))
    for own in _own_classes(kind):
        names |= set(vars(own)) | set(inspect.get_annotations(own))
        constructor = vars(own).get("__init__")
        if inspect.isfunction(constructor) and Path(constructor.__code__.co_filename).is_file():
            targets = re.findall(r"^\s*(self\..*?) = ", inspect.getsource(constructor), re.M)
            names |= set(re.findall(r"self\.(\w+)", " ".join(targets)))
    if issubclass(kind, BaseModel):
        names = (names | set(kind.model_fields)) - set(dir(BaseModel)) - {"spellings"}
    return sorted(name for name in names if name[0] != "_" or name in _CALLED)


def library():
    """The names, what can be called with which parameters, and the classes."""
    public = _public()
    kinds = {name: own for name, own in public.items() if inspect.isclass(own)}
    calls = {name: _parameters(own) for name, own in public.items() if name not in kinds}
    ancestors = kinds | {
        kind.__name__: kind for kind in (Exception, UserWarning, ValueError, tuple)
    }
    classes = {}
    for name, kind in kinds.items():
        bases = [key for key, own in ancestors.items() if issubclass(kind, own)]
        attributes = _attributes(kind)
        classes[name] = {"is": bases, "fields": _fields(kind), "attributes": attributes}
        if not (_RESULTS & set(bases) or issubclass(kind, BaseModel | Exception)):
            calls[name] = _parameters(kind)
        for key in set(attributes) - _CALLED - set(_fields(kind)):
            if inspect.isfunction(own := getattr(kind, key, None)) or inspect.ismethod(own):
                calls[f"{name}.{key}"] = _parameters(own)
    return {"names": sorted(public), "calls": dict(sorted(calls.items())), "classes": classes}


def _tables_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for part in typing.get_args(annotation) for table in _tables_in(part)]


def protocol_keys(table=None, above=()):
    """Each key by its path, with its default, or with the key that it is another spelling of."""
    table = table or matrad_invrob.Protocol
    table.model_rebuild()
    keys = {alias: f"the same as {key}" for alias, key in table.spellings.items()}
    for key, field in table.model_fields.items():
        if field.default_factory:
            keys[key] = "a table"
        else:
            keys[key] = REQUIRED if field.is_required() else _shown(field.default)
        for inner in set(_tables_in(field.annotation)) - {table, *above}:
            own = protocol_keys(inner, (*above, table))
            keys |= {f"{key}.{path}": default for path, default in own.items()}
    return keys


def commands():
    """Each command's arguments in order, and each spelling of its options, hidden ones too."""

    def described(parameter):
        is_flag, default = getattr(parameter, "is_flag", False), parameter.default
        is_plain = isinstance(default, str | int | float)
        return {
            "values": 0 if is_flag else parameter.nargs,
            "repeats": parameter.multiple,
            "required": parameter.required,
            "default": default is True if is_flag else default if is_plain else None,
            "choices": list(getattr(parameter.type, "choices", ())),
        }

    context, found = click.Context(main, **main.context_settings), {}
    named = {name: main.get_command(context, name) for name in main.list_commands(context)}
    for name, command in {"matrad-invrob": main, **named}.items():
        parameters = command.get_params(click.Context(command, context))
        options = [own for own in parameters if isinstance(own, click.Option)]
        found[name] = {
            "arguments": [described(own) for own in parameters if own not in options],
            "options": {
                flag: described(own) for own in options for flag in own.opts + own.secondary_opts
            },
        }
    return found


def routes():
    """The navigator's, below its token. They are read while a page cancels the navigation."""
    found = set()

    def read(app, **_):
        for rule in app.url_map.iter_rules():
            path = re.sub(r"<.*?>", "<>", rule.rule.split("/", 2)[2])
            found.update(f"{method} /{path}" for method in rule.methods - {"HEAD", "OPTIONS"})

    def cancel(address):
        page = urlsplit(address)
        headers, status = {"Content-Type": "application/json"}, None
        try:
            with closing(http.client.HTTPConnection(page.netloc, timeout=30)) as connection:
                connection.request("POST", f"{page.path}api/end", '{"accept": false}', headers)
                status = connection.getresponse().status
        finally:
            if status != 200:
                found.clear()
                signal.raise_signal(signal.SIGINT)  # or the navigator would wait for ever

    front = matrad_invrob.load_front(DATA / "format1" / "exact.mat")
    with flask.request_started.connected_to(read), mock.patch("webbrowser.open", cancel):
        matrad_invrob.navigate(front)
    return sorted(found)


def _text(value, depth):
    if not (depth and isinstance(value, dict)):
        return json.dumps(value)
    lines = (f"{json.dumps(key)}: {_text(own, depth - 1)}" for key, own in value.items())
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    surface = library() | {"keys": protocol_keys(), "commands": commands(), "routes": routes()}
    Path(sys.argv[1]).write_text(_text(surface, 2) + "\n", "utf-8")
