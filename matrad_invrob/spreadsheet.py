"""CSV files in which text stays text when a spreadsheet opens them."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from matrad_invrob.files import PathLike, atomic_write
from matrad_invrob.names import printable

Cell: TypeAlias = str | float | None


def write_csv(path: PathLike, rows: Iterable[Sequence[Cell]]) -> None:
    """Write rows, with numbers in full precision and ``None`` as an empty cell."""
    text = io.StringIO()
    # Quoted text stays one cell also where the list separator is a semicolon.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_inert(c) if isinstance(c, str) else c for c in row] for row in rows)
    with atomic_write(path) as stream:
        # Without the byte-order mark, Excel takes the file to be in its own code page.
        stream.write(text.getvalue().encode("utf-8-sig"))


def _inert(text: str) -> str:
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
