"""All that an earlier release offered is still there. Additions are free.

Each file in tests/data/surface was written by the release that it is named after.
"""

import json
import tomllib

import pytest

from tests.support import DATA, surface
from tests.support.surface import REQUIRED

RELEASES = {
    name: json.loads((DATA / "surface" / f"{name}.json").read_text("utf-8"))
    for name in ("93aa64e", "2c67c45")
}
each_release = pytest.mark.parametrize("then", RELEASES.values(), ids=RELEASES)
BY_POSITION = {"positional_only", "positional_or_keyword"}
BY_NAME = {"keyword_only", "positional_or_keyword"}


@pytest.fixture(scope="module")
def now():
    return surface.library()


@pytest.fixture(scope="module")
def routes():
    return surface.routes()


def broken_calls(old, new):
    """Why a call that fits the old parameters may fail, or mean something else, with the new."""
    named = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("var_"):
            if kind not in [own[1] for own in new]:
                yield f"*{name} is gone"
        elif name not in named:
            yield f"{name} is gone"
        else:
            new_place, new_kind, new_default = named[name]
            if kind in BY_POSITION and (new_kind not in BY_POSITION or new_place != place):
                yield f"{name} has lost its place"
            if kind in BY_NAME and new_kind not in BY_NAME:
                yield f"{name} cannot be named"
            if default not in (REQUIRED, new_default):
                yield f"{name} is {new_default} by default, and was {default}"
    for name in named.keys() - {own[0] for own in old}:
        if named[name][2] == REQUIRED and not named[name][1].startswith("var_"):
            yield f"{name} is new and required"


def takes_as_much(old, new):
    """Whether an argument or option takes all that it took, with the same meaning."""
    return (
        new is not None
        and (new["values"], new["default"]) == (old["values"], old["default"])
        and new["repeats"] >= old["repeats"]
        and new["required"] <= old["required"]
        and (not new["choices"] or set() < set(old["choices"]) <= set(new["choices"]))
    )


@each_release
def test_the_names(then, now):
    assert not set(then["names"]) - set(now["names"])


@each_release
def test_the_calls(then, now):
    assert not then["calls"].keys() - now["calls"].keys()
    assert not [
        f"{name}: {reason}"
        for name, old in then["calls"].items()
        for reason in broken_calls(old, now["calls"][name])
    ]


@each_release
@pytest.mark.parametrize("part", ["is", "attributes"])
def test_what_the_classes_are_and_have(then, now, part):
    assert not [
        f"{name}: {lost}"
        for name, old in then["classes"].items()
        for lost in set(old[part]) - set(now["classes"][name][part])
    ]


@each_release
def test_the_fields_and_their_order(then, now):
    old = {name: own["fields"] for name, own in then["classes"].items()}
    assert old == {
        name: [field for field in now["classes"][name]["fields"] if field in fields]
        for name, fields in old.items()
    }


@each_release
def test_the_protocols_keys_and_their_defaults(then):
    keys = surface.protocol_keys()
    assert not then["keys"].keys() - keys.keys()
    assert not {key for key, old in then["keys"].items() if old not in (REQUIRED, keys[key])}
    tables = {key.rpartition(".")[0] for key in then["keys"]}
    added = {key for key in keys.keys() - then["keys"].keys() if key.rpartition(".")[0] in tables}
    assert not {key for key in added if keys[key] == REQUIRED}


@each_release
def test_the_commands_and_their_flags(then):
    commands, broken = surface.commands(), []
    assert not then["commands"].keys() - commands.keys()
    for name, command in then["commands"].items():
        old, new = (
            dict(enumerate(own["arguments"])) | own["options"] for own in (command, commands[name])
        )
        broken += [(name, key) for key in old if not takes_as_much(old[key], new.get(key))]
        broken += [(name, key) for key in new.keys() - old.keys() if new[key]["required"]]
    assert not broken


@each_release
def test_the_navigators_routes(then, routes):
    assert not set(then["routes"]) - set(routes)


def keys_in(data):
    if isinstance(data, dict):
        return set(data).union(*map(keys_in, data.values()))
    return set().union(*map(keys_in, data)) if isinstance(data, list) else set()


def test_the_stored_protocols_use_every_key_of_their_release():
    used = set()
    for path in (DATA / "format2" / "protocols").iterdir():
        read = tomllib.loads if path.suffix == ".toml" else json.loads
        used |= {key.lower() for key in keys_in(read(path.read_text("utf-8")))}
    assert not {key.rpartition(".")[2] for key in RELEASES["2c67c45"]["keys"]} - used
