"""The matRad that the plugin runs in, which computes dose while the engine waits.

In a folder that both know, the engine writes ``request.mat``. The plugin removes it, writes
``reply.mat``, and then makes the file ``replied``. If the plugin stops, it ends the engine.
"""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import scipy.io

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.files import atomic_write, patiently
from matrad_invrob.matrad.variables import read_variables

_LOOK_SECONDS = 0.02  # between looks for the reply: nothing beside a dose calculation


class Host:
    """Does for ``evaluate`` what a session does."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _cube(self, files: Sequence[Path], request: dict[str, Any], quantity: str) -> Vector:
        return self._ask({"step": "cube", "forward": request, "quantity": quantity}).ravel("F")

    def _scenarios(self, files: Sequence[Path]) -> Matrix:
        return self._ask({"step": "scenarios"})

    def _ask(self, request: dict[str, Any]) -> Any:
        with atomic_write(self._folder / "request.mat") as stream:
            scipy.io.savemat(stream, request)
        while not (marker := self._folder / "replied").exists():
            time.sleep(_LOOK_SECONDS)
        patiently(marker.unlink)
        return read_variables(self._folder / "reply.mat")["answer"].astype(float)
