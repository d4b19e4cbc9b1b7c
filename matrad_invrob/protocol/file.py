"""Reading a protocol from a file or from text."""

from pathlib import Path

from matrad_invrob.files import PathLike
from matrad_invrob.protocol.model import Protocol, protocol_from
from matrad_invrob.protocol.reading import load_text, tables_in


def load_protocol(path: PathLike) -> Protocol:
    """The protocol in a TOML or JSON file of at most 1 MB, in UTF-8, UTF-16 or a code page."""
    protocol = load_text(path, "protocol", parse_protocol)
    if (given := protocol.background) is None:
        return protocol
    beside = str(Path(path).resolve().parent / given.dose)
    return protocol._changed(background=given.model_copy(update={"dose": beside}))


def parse_protocol(text: str, source: str = "protocol") -> Protocol:
    """The protocol in TOML or JSON text; messages call it ``source``."""
    return protocol_from(tables_in(text, source, "protocol"), source)
