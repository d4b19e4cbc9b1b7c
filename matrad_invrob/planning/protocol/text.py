"""Writing a protocol's tables in the layout that people use: one block for each goal."""

from collections.abc import Mapping
from typing import Any

import tomli_w


def toml_text(data: Mapping[str, Any]) -> str:
    """TOML for the fields of a protocol, given as plain tables."""
    settings = {key: value for key, value in data.items() if isinstance(value, str | int)}
    blocks = [toml_lines(settings)]
    for key, value in data.items():
        if isinstance(value, Mapping):
            blocks.append(f"[{key}]\n{toml_lines(value)}")
        elif key not in settings:
            blocks += [f"[[{key.removesuffix('s')}]]\n{toml_lines(goal)}" for goal in value]
    return "\n".join(blocks)


def toml_lines(table: Mapping[str, Any]) -> str:
    """One ``key = value`` line for each entry."""
    return "".join(f"{_pair(key, value)}\n" for key, value in table.items())


def toml_value(value: Any) -> str:
    """A value on one line. tomli_w quotes the text, but would spread lists and tables out."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(*entry) for entry in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")


def _pair(key: str, value: Any) -> str:
    return tomli_w.dumps({key: 0}).removesuffix("0\n") + toml_value(value)
