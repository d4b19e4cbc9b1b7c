"""Names from users' files: how they are shown, and how a typed one finds them.

A name stays as it was stored, since checksums and files depend on it.
"""

import unicodedata
from collections.abc import Callable, Iterable


def printable(text: str) -> str:
    """Text on one line that no terminal acts on.

    Each kind of space is a plain one, invisible marks are left out, and any other control is "?".
    """
    return text if text.isprintable() else "".join(map(_shown, text))


def printable_lines(text: str) -> str:
    """The same for a message of several lines."""
    return "\n".join(map(printable, text.split("\n")))


def _shown(character: str) -> str:
    if character.isprintable():
        return character
    if character.isspace():
        return " "
    return "" if unicodedata.category(character) == "Cf" else "?"


def folded(name: str) -> str:
    """What two names share if they differ only in letter case, outer spaces or encoding."""
    # macOS and Windows may compose an accented letter differently.
    return unicodedata.normalize("NFKC", printable(name)).strip().casefold()


def matching(name: str, known: Iterable[str]) -> list[int]:
    """The positions of the known names that a typed one means: the closest spellings only."""
    options = list(known)
    forms: list[Callable[[str], object]] = [str, printable, folded, lambda n: folded(n).split()]
    for form in forms:
        wanted = form(name)
        if found := [k for k, option in enumerate(options) if form(option) == wanted]:
            return found
    return []
