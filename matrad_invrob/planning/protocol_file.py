"""Reading a protocol from TOML or JSON."""

import json
import tomllib
from pathlib import Path

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike
from matrad_invrob.planning.protocol import Protocol, protocol_from


def load_protocol(path: PathLike) -> Protocol:
    """The protocol in a TOML or JSON file."""
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    return parse_protocol(text, Path(path).name)


def parse_protocol(text: str, source: str = "protocol") -> Protocol:
    """The protocol in TOML or JSON text; messages call it ``source``."""
    try:
        data = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    return protocol_from(data, source)
