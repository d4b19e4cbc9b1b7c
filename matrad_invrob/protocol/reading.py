"""Reading a small file of TOML or JSON, however the editor saved it."""

import codecs
import json
import locale
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike
from matrad_invrob.grammar import shown
from matrad_invrob.protocol.typed import read_toml

MAX_BYTES = 1_000_000
MAX_DEPTH = 16

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAT_FILES = b"MATLAB ", b"Octave-1", b"# Created by Octave", b"\x89HDF", b"\x1f\x8b"
_DOCUMENTS = b"{\\rtf", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF"


class _Writable(Protocol):
    def to_toml(self) -> str: ...


_Parsed = TypeVar("_Parsed", bound=_Writable)


def load_text(path: PathLike, noun: str, parse: Callable[[str, str], _Parsed]) -> _Parsed:
    """What ``parse`` makes of the text and the name of a file. ``noun`` is what it should hold."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file}: is a folder. Give the {noun} file.")
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}).") from None
    if content.startswith(_MAT_FILES):
        order = " Give the workspace first and the protocol after it." * (noun == "protocol")
        raise InputError(f"{file.name}: is a MAT file, not a {noun}.{order}")
    if content.startswith(_DOCUMENTS):
        raise InputError(f"{file.name}: is a formatted document. Save it as plain text.")
    _check_size(len(content), file.name, noun)
    text, guessed = _decoded(content, file.name)
    parsed = parse(text, file.name)
    if guessed and (word := re.search(r"\w*[^\x00-\x7f]\w*", parsed.to_toml())):
        warn(
            f"{file.name} is not UTF-8 and was read as {guessed}, which gives {shown(word[0])}. "
            "If that is wrong, save the file as UTF-8."
        )
    return parsed


def tables_in(text: str, source: str, noun: str) -> dict[str, Any]:
    """The keys and values in TOML or JSON text; messages call it ``source``."""
    _check_size(len(text), source, noun)
    # Joined files have a byte-order mark at each seam, and old tools pad the end.
    text = re.sub(r"(?m)^\ufeff+", "", re.sub(r"\r+\n|\r", "\n", text)).rstrip("\0\x1a")
    text = re.sub(r"(?m)^```(toml|json)?[ \t]*$", "", text)  # pasted from a web page
    if "\0" in text:
        raise InputError(f"{source}: is not a text file. Give a {noun} in TOML.")
    too_deep = InputError(f"{source}: lists and tables nest more than {MAX_DEPTH} deep.")
    try:
        data = (_read_json if text.lstrip().startswith("{") else read_toml)(text, source)
    except RecursionError:
        raise too_deep from None
    if not data and not text.lstrip().startswith("{"):
        start = ' "matrad-invrob inspect --draft" writes a start.' * (noun == "protocol")
        raise InputError(f"{source}: is empty.{start}")
    if _depth(data) > MAX_DEPTH:
        raise too_deep
    return data


def _check_size(size: int, source: str, noun: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{source}: is larger than 1 MB, the limit for a {noun}.")


def _decoded(content: bytes, source: str) -> tuple[str, str | None]:
    """The text, and the code page if one had to be guessed."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    # Without a mark, UTF-16 shows in the zero byte that each ASCII character has on one side.
    even, odd = content[::2].count(0), content[1::2].count(0)
    if encoding is None and abs(even - odd) > len(content) / 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8"), None
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{source}: is cut short or not text. Save it as UTF-8.") from None
    local = locale.getencoding().lower()
    page = local if re.fullmatch(r"cp\d{3,4}", local) else "cp1252"

    def decoded(line: bytes) -> str:
        # Line by line, since a file that has been through two editors may mix encodings.
        try:
            return line.decode("utf-8")
        except UnicodeDecodeError:
            return line.decode(page, errors="replace")

    return "".join(map(decoded, content.splitlines(keepends=True))), page


def _read_json(text: str, source: str) -> dict[str, Any]:
    def table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise ValueError(f"{shown(key)} is given twice")
        return dict(pairs)

    try:
        return json.loads(text, object_pairs_hook=table, strict=False)
    except ValueError as error:
        raise InputError(f"{source}: cannot be read as JSON ({error}).") from None


def _depth(data: object) -> int:
    depth, level = 0, [data]
    while nested := [item for item in level if isinstance(item, dict | list)]:
        level = [v for item in nested for v in (item.values() if isinstance(item, dict) else item)]
        depth += 1
    return depth
