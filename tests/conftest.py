"""Fixtures for what a test may need from outside the checkout. Each skips with its reason."""

import os
import shutil
from pathlib import Path

import pytest

from matrad_invrob import MatRadSession


def _absent(reason):
    """Skip; but CI installs these things, so there their absence is a failure."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cases").is_dir():
        _absent("the reference cases in ../shared are absent")
    return folder


@pytest.fixture(scope="session")
def octave():
    return shutil.which("octave-cli") or shutil.which("octave") or _absent("Octave is absent")


@pytest.fixture(scope="session")
def chromium():
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    return next(found, None) or _absent("Chromium is absent")


@pytest.fixture(scope="session")
def dciodvfy():
    return shutil.which("dciodvfy") or _absent("dciodvfy of dicom3tools is absent")


@pytest.fixture(scope="session")
def tcsh():
    return shutil.which("tcsh") or _absent("tcsh is absent")


@pytest.fixture(scope="session")
def matrad_root(octave):
    root = Path(os.environ.get("MATRAD_ROOT", ""))
    if not (root / "matRad_rc.m").is_file():
        pytest.skip("MATRAD_ROOT does not point to matRad")
    return root


@pytest.fixture(scope="module")
def matrad(matrad_root):
    with MatRadSession(matrad_root) as session:
        yield session
