"""Writing a protocol's tables in the layout that people use: one block for each goal."""

from collections.abc import Mapping
from typing import Any

import tomli_w


def toml_text(data: Mapping[str, Any]) -> str:
    """TOML for the fields of a protocol, given as plain tables."""
    lists = ("objectives", "constraints")
    settings = {k: v for k, v in data.items() if k not in lists and not isinstance(v, Mapping)}
    blocks = [toml_lines(settings)]
    for key, value in data.items():
        if isinstance(value, Mapping):
            blocks.append(f"[{key}]\n{toml_lines(value)}")
        elif key not in settings:
            blocks += [f"[[{key.removesuffix('s')}]]\n{toml_lines(goal)}" for goal in value]
    return "\n".join(blocks)


def toml_lines(table: Mapping[str, Any]) -> str:
    """One ``key = value`` line for each entry, and for each table in a list."""

    def line(key: str, value: Any) -> str:
        if isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
            return "".join([f"{key} = [\n", *(f"  {toml_value(v)},\n" for v in value), "]\n"])
        return f"{_pair(key, value)}\n"

    return "".join(line(*entry) for entry in table.items())


def toml_value(value: Any) -> str:
    """A value on one line. tomli_w quotes the text, but would spread lists and tables out."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(*entry) for entry in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")


def _pair(key: str, value: Any) -> str:
    return tomli_w.dumps({key: 0}).removesuffix("0\n") + toml_value(value)
