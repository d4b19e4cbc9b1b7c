"""Octave's text format, which a plain ``save`` writes."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from matrad_invrob.matrad.formats import values
from matrad_invrob.matrad.formats.octave import reader
from matrad_invrob.matrad.formats.values import SKIPPED, Array, Place, Stream, Undecoded

_KEYWORD = re.compile(rb"#\s*([a-z]+):(.*)")
_LONGEST_LINE = 2**24  # of a header or a string; rows of numbers are not read by the line
_BLANKS = bytes.maketrans(b"\r\n\t", b"   ")


class TextReader(reader.Reader):
    """Reads a buffered stream of "# keyword: value" lines and blocks of numbers."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        # An editor or Git may have changed the line ends, also those inside strings.
        self._crlf = self._stream.peek(1).partition(b"\n")[0].endswith(b"\r")
        self._ahead: tuple[str, str] | None = None
        self._by_rows = False

    def header(self) -> tuple[str, str] | None:
        if self.at_end():
            return None
        return self._take("name"), self._take("type").removeprefix("global ")

    def at_end(self) -> bool:
        return not self._next_keyword()

    def shape(self) -> tuple[int, ...]:
        self._by_rows = self._next_keyword() == "rows"
        if self._by_rows:
            return int(self._take("rows")), int(self._take("columns"))
        self._take("ndims")
        return tuple(map(int, self._line().split()))

    def field_count(self) -> int:
        if self._next_keyword() == "ndims":
            self.shape()
        return int(self._take("length"))

    def class_name(self) -> str:
        return self._take("classname")

    def string(self, place: Place) -> Any:
        if self._next_keyword() == "ndims":
            shape = self.shape()
            codes = np.frombuffer(self._characters(place.count(shape), place), np.uint8)
            return values.text(codes.reshape(shape, order="F"))
        count = place.members([int(self._take("elements"))])
        rows = [self._characters(int(self._take("length")), place) for _ in range(count)]
        return values.text(np.array([np.frombuffer(row, np.uint8) for row in rows]))

    def range_ends(self, place: Place) -> list[float]:
        self._line()  # the comment that names the three
        return [float(word) for word in self._line().split()[:3]]

    def sparse(self, kind: str, place: Place) -> Any:
        entries, height, width = (int(self._take(key)) for key in ("nnz", "rows", "columns"))
        place.check_sparse(height, width, entries)
        if "complex" in kind or not place.keep:
            self._skip_numbers()
            return Undecoded("complex numbers")
        rows, data = place.allocate(entries, np.int32), place.allocate(entries, np.float64)
        counts, column = place.allocate(width + 1, np.int32 if entries < 2**31 else np.int64), 1
        counts[:] = 0
        for start, block in self._blocks(entries, 3, place):
            inside = (block[:, :2] >= 1) & (block[:, :2] <= (height, width))
            if not inside.all() or np.any(np.diff(block[:, 1], prepend=column) < 0):
                raise values.damaged(f"{place.name} has an index outside its size or out of order")
            rows[start : start + len(block)] = block[:, 0] - 1
            data[start : start + len(block)] = block[:, 2]
            np.add.at(counts, block[:, 1].astype(np.intp), 1)
            column = block[-1, 1]
        matrix = values.sparse_matrix(data, rows, np.cumsum(counts, out=counts), height, place)
        return matrix.astype(bool) if "bool" in kind else matrix

    def array(self, is_matrix: bool, dtype: np.dtype[Any], is_complex: bool, place: Place) -> Any:
        shape = self.shape() if is_matrix else (1, 1)
        count = place.count(shape)
        if is_complex or not place.keep:
            self._skip_numbers()
            return SKIPPED
        data = place.allocate(count, dtype)
        for start, block in self._blocks(count, 1, place):
            own = data[start : start + len(block)]
            own[:] = block[:, 0]
            # The largest 64-bit integers do not survive the way through floating point.
            if dtype.kind != "f" and not np.all((own == block[:, 0]) | (block[:, 0] >= 2.0**63)):
                raise values.damaged(f"{place.name} has a number that its type cannot hold")
        return data.reshape(shape, order="C" if self._by_rows else "F")

    def skip_function(self, place: Place) -> None:
        while self._next_keyword() not in ("name", "length", ""):
            self._ahead = None
        if self._next_keyword() == "length":
            self.fields(int(self._take("length")), dataclasses.replace(place, keep=False))

    def skip_other(self, kind: str, place: Place) -> None:
        while self._next_keyword() not in ("name", ""):
            self._ahead = None

    def _next_keyword(self) -> str:
        """The keyword of the next line that has one, without taking it; "" at the end."""
        while self._ahead is None:
            line = self._stream.readline(_LONGEST_LINE)
            if not line:
                return ""
            if line.lstrip().startswith(b"#") and not line.endswith(b"\n"):
                raise values.truncated()
            if match := _KEYWORD.search(line):
                self._ahead = match[1].decode(), values.decode(match[2].strip())
        return self._ahead[0]

    def _take(self, keyword: str) -> str:
        found = self._next_keyword()
        if self._ahead is None:
            raise values.truncated()
        if found != keyword:
            raise values.damaged(f'"# {found}:" where "# {keyword}:" should be')
        value, self._ahead = self._ahead[1], None
        return value

    def _line(self) -> bytes:
        line = self._stream.readline(_LONGEST_LINE)
        if not line.endswith(b"\n"):
            raise values.truncated()
        return line[:-1].removesuffix(b"\r") if self._crlf else line[:-1]

    def _characters(self, count: int, place: Place) -> bytes:
        found = bytearray(self._line())
        while len(found) < min(count, _LONGEST_LINE):
            found += b"\n" + self._line()
        if len(found.rstrip(b" \t")) > count or len(found) < count:
            raise values.damaged(f"a text in {place.name} is not {count} bytes long as declared")
        return bytes(found[:count])

    def _pieces(self) -> Iterator[bytes]:
        """All up to the next comment line, in pieces that end between numbers."""
        rest = b""
        while (ahead := self._stream.peek(1)) and not ahead.startswith(b"#"):
            piece = rest + self._stream.read(len(ahead.partition(b"#")[0]))
            piece, _, rest = piece.translate(_BLANKS).rpartition(b" ")
            if len(rest) > _LONGEST_LINE:
                raise values.damaged("text where numbers should be")
            yield piece
        if rest:
            raise values.truncated()

    def _skip_numbers(self) -> None:
        for _ in self._pieces():
            pass

    def _blocks(self, count: int, width: int, place: Place) -> Iterator[tuple[int, Array]]:
        """``count`` rows of ``width`` numbers, as blocks and the row at which each starts."""
        start, rest = 0, np.empty(0)
        for piece in filter(bytes.strip, self._pieces()):
            try:
                numbers = np.loadtxt([piece.replace(b"NA", b"nan").decode()], ndmin=1)
            except ValueError as error:
                raise values.damaged(f"{place.name} has text where numbers should be") from error
            numbers = np.concatenate([rest, numbers])
            whole = len(numbers) // width
            rest = numbers[whole * width :]
            if 0 < whole <= count - start:
                yield start, numbers[: whole * width].reshape(whole, width)
            start += whole
        if start < count and self.at_end():
            raise values.truncated()
        if start != count or len(rest):
            raise values.damaged(f"{place.name} declares {count:,} entries and has {start:,}")
