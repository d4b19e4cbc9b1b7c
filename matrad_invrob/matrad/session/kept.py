"""The finished steps of a calculation, kept beside its output so that a stopped run can go on."""

import json
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matrad_invrob.errors import warn
from matrad_invrob.files import PathLike, atomic_write, make_folder
from matrad_invrob.monitor import Monitor

_OURS = re.compile(r"[0-9a-f]{16}-[\w-]+\.(mat|json)|\.[0-9a-f]{12}\.part")


def parts_folder(out: PathLike) -> Path:
    """Where the steps towards ``out`` are kept."""
    return Path(f"{Path(out).absolute()}.parts")


@dataclass(frozen=True)
class Kept:
    """Each step has a record with its reply and notes, which is written last, and may have a file.

    ``checksum`` stands for all that the steps depend on.
    """

    folder: Path
    checksum: str

    def file(self, name: str) -> Path:
        """The file of a step."""
        return self.folder / f"{self.checksum[:16]}-{name}.mat"

    def record(self, name: str) -> dict[str, Any] | None:
        """The record of a step, if the step is finished and its file is whole."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            found = json.loads(self.file(name).with_suffix(".json").read_bytes())
            if found["bytes"] is None or found["bytes"] == self.file(name).stat().st_size:
                return found
        return None

    def step(self, name: str, scratch: Path, compute: Callable[[], Any]) -> Any:
        """The reply of ``compute``, now or from an earlier run. It may write ``scratch``."""
        if found := self.record(name):
            for note in found["notes"]:
                warn(note)
            return found["reply"]
        notes: list[str] = []
        scratch.unlink(missing_ok=True)
        with Monitor(on_note=notes.append):
            found = {"reply": compute(), "notes": notes, "bytes": None}
        make_folder(self.folder)
        if scratch.exists():
            found["bytes"] = scratch.stat().st_size
            with scratch.open("rb") as source, atomic_write(self.file(name)) as target:
                shutil.copyfileobj(source, target)
            scratch.unlink()
        with atomic_write(self.file(name).with_suffix(".json")) as target:
            target.write(json.dumps(found).encode())
        return found["reply"]

    def forget(self, name: str) -> None:
        """Remove one step."""
        self._remove(lambda file: file.stem == self.file(name).stem)

    def clear(self) -> None:
        """Remove every step, those of runs with other settings too, but nobody else's files."""
        self._remove(lambda file: bool(_OURS.fullmatch(file.name)))

    def _remove(self, is_meant: Callable[[Path], bool]) -> None:
        with suppress(OSError):
            for file in filter(is_meant, list(self.folder.iterdir())):
                file.unlink()
            self.folder.rmdir()
