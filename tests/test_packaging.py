"""The demo works when the package is installed outside the checkout."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import matrad_invrob

ROOT = Path(__file__).resolve().parents[1]


def run(*words, **settings):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo_from_an_installed_package(source, tmp_path):
    pip, site = [sys.executable, "-m", "pip"], tmp_path / "site"
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, ROOT)
        package = next(tmp_path.glob("*.whl"))
    elif shutil.which("git") and (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is no git checkout")
    run(*pip, "install", *offline, "--target", site, package)
    assert (site / "matrad_invrob" / "data" / "demo.mat").stat().st_size <= 3e6

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    program = [sys.executable, "-m", "matrad_invrob"]
    plugin = Path(run(*program, "octave-path", **outside).strip())
    assert plugin.is_relative_to(site.resolve())
    assert (plugin / "matRad_invRobFront.m").is_file()
    assert "navigate" in run(*program, "demo", **outside)
    made = {path.name for path in (tmp_path / "invrob-demo").iterdir()}
    assert {"front.mat", "plan.mat", "front.png"} <= made


def test_every_public_name_exists():
    assert all(callable(getattr(matrad_invrob, name)) for name in matrad_invrob.__all__)


def test_the_main_job_imports_no_heavy_library():
    code = "import sys, matrad_invrob.cli.front, matrad_invrob.cli.pick; print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", code).split())
    assert not loaded & {"cvxpy", "dask", "flask", "h5py", "matplotlib", "oct2py"}


def test_the_stub_gives_type_checkers_each_public_name():
    stub = ast.parse((ROOT / "matrad_invrob" / "__init__.pyi").read_text(encoding="utf-8"))
    exported = {alias.asname for line in stub.body for alias in line.names}
    assert exported == set(matrad_invrob.__all__) >= {"Front", "compute_front", "load_case"}
