"""TOML as people type it: slips with only one meaning are mended, and the rest explained."""

import re
import tomllib
from typing import Any

from matrad_invrob.errors import InputError
from matrad_invrob.grammar import shown
from matrad_invrob.protocol.text import toml_value

_QUOTES = '"\u201c\u201d\u201e\u201f\u00ab\u00bb'
_APOSTROPHES = "'\u2018\u2019\u201a"
_INVISIBLE = "\u200b\u200e\u200f\u2060"
_BLANK = r"[^\S\n]"
_PLAIN = rf"[^\n#{{}}\[\]=,{_QUOTES}{_APOSTROPHES}]"

# Strings and comments are matched only so that nothing inside them is touched.
_TOKEN = re.compile(
    rf"""
      (?P<kept> "{{3}} (?:\\[\s\S]|[^\\])*? (?:"{{3,5}}|\Z) | '{{3}} [\s\S]*? (?:'{{3,5}}|\Z)
        | " (?:\\.|[^\\"\n])*+ " | '[^'\n]*+' | \#.* )
    | [{_QUOTES}] (?P<quoted> [^\n{_QUOTES}]*+ ) [{_QUOTES}]
    | [{_APOSTROPHES}] (?P<single> [^\n{_APOSTROPHES}]*+ ) [{_APOSTROPHES}]
    | ^{_BLANK}*+ \[\[? {_BLANK}*+ (?P<goal> objective|constraint )s? {_BLANK}*+
        (?: (?P<dot> \. ) | \]\]? )
    | ^(?P<key> [^\n#{{}}\[\]=,.{_QUOTES}{_APOSTROPHES}]++ ) (?==)
    | = (?P<bare> (?: [<>]= | {_PLAIN} | (?<=\d),(?=\d) )++ ) (?= [,}}\#] | $ )
    | (?P<blank> (?![ \t]){_BLANK} | [{_INVISIBLE}] )
    """,
    re.VERBOSE | re.MULTILINE | re.IGNORECASE,
)

_ADVICE = {
    "overwrite": "This key is already set here. Keep one, or start a new [[constraint]] above it.",
    "twice": "This table is already declared. Join the two.",
    "Duplicate": "A key is given twice. Keep one.",
    "Unescaped": "Write a backslash as \\\\, or put the name in 'single quotes'.",
    "Illegal character": "Close the quotes on the same line.",
    "declaration": "Write a heading as [table], or as [[constraint]] with both brackets.",
    "Expected '='": 'Write key = value. A comment begins with "#".',
    "Invalid statement": 'Write key = value. A comment begins with "#".',
}
_GENERAL_ADVICE = (
    'Write one key = value on a line: names in "quotes", lists as ["A", "B"], '
    "and a { table } on one line."
)


def read_toml(text: str, source: str) -> dict[str, Any]:
    """The tables of a protocol in TOML, whose lines end in line feeds."""
    try:
        return tomllib.loads(_TOKEN.sub(_mended, text))
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"at line (\d+)", str(error))
        line = min(int(found[1]), len(lines)) if found else len(lines)
        reason = str(error).split(" (at ")[0]
        advice = next((fix for sign, fix in _ADVICE.items() if sign in reason), _GENERAL_ADVICE)
        place = f"{source}, line {line}"
        raise InputError(
            f"{place}: cannot read {shown(lines[line - 1].strip())} ({reason}). {advice}"
        ) from None


def _mended(token: re.Match[str]) -> str:
    match token.lastgroup:
        case "quoted" | "single" as group:
            return toml_value(token[group])
        case "goal":
            # One spelling keeps the goals in one list, in the order they were written.
            return f"[[{token['goal'].lower()}]]"
        case "dot":
            return f"[{token['goal'].lower()}."
        case "key" if key := _trimmed(token["key"]):
            return toml_value(key)
        case "bare":
            return f"= {_bare_value(token)} "
        case "blank":
            return " "
    return token[0]


def _bare_value(token: re.Match[str]) -> str:
    """Puts quotes round such values as 40 Gy, 0,02, True or PTV."""
    value = _trimmed(token["bare"])
    # In an unquoted PTV#2 the "#" may be part of the name, so that is left to fail.
    cut_short = token.string.startswith("#", token.end()) and not token["bare"][-1].isspace()
    if not value or cut_short:
        return value
    try:
        tomllib.loads(f"key = {value}")
    except ValueError:
        return toml_value(value)
    return value


def _trimmed(text: str) -> str:
    return text.translate(dict.fromkeys(map(ord, _INVISIBLE))).strip()
