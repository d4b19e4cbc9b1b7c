"""What a stored result says of how it was made: the version, and each step with its settings."""

import json
import os
import platform
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np

_PACKAGES = "numpy", "scipy"


@cache
def version_of(package: str = "matrad-invrob") -> str:
    """That of an installed package."""
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def step(name: str, **settings: object) -> str:
    """Such as 'matrad-invrob 1.0 pick {"robustness": 0.5}'. Settings of None are left out."""
    given = {key: value for key, value in settings.items() if value is not None}
    return f"matrad-invrob {version_of()} {name} {json.dumps(given, default=_plain)}"


def _plain(value: Any) -> object:
    if isinstance(value, os.PathLike):
        return os.path.basename(value)  # noqa: PTH119
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, Iterable) else str(value)


def variables(steps: Iterable[str]) -> dict[str, Any]:
    """Those of a MAT file."""
    others = ", ".join(f"{name} {version_of(name)}" for name in _PACKAGES)
    return {
        "softwareVersion": version_of(),
        "softwarePlatform": f"Python {platform.python_version()}, {others}, {platform.system()}",
        "settings": np.array([*steps], dtype=object).reshape(-1, 1),
    }
