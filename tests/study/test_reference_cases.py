"""The reference cases, judged by their own checker, which uses none of the product."""

import re
import subprocess
import sys

import pytest

from matrad_invrob import InvRobWarning, compute_front, load_case, load_protocol

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")


@pytest.mark.parametrize(
    ("workspace", "name", "tolerance", "most_plans"),
    [
        ("liver", "liver", 0.04, 19),
        ("liver", "liver_ct", 0.04, 19),
        ("liver_protons", "liver_protons", 0.2, 20),
    ],
)
def test_fronts_pass_the_checker(shared, tmp_path, workspace, name, tolerance, most_plans):
    protocol, out = shared / "cases" / f"{name}.toml", tmp_path / "front.mat"
    case = load_case(shared / "cases" / f"{workspace}.mat")
    front = compute_front(case, load_protocol(protocol), tolerance=tolerance)
    front.save(out)
    command = [sys.executable, shared / "check_front.py", protocol, out, f"--tolerance={tolerance}"]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr
    assert float(re.search(r"reference (\S+)", checked.stdout)[1]) <= front.gap <= tolerance
    assert len(front) <= most_plans


def test_two_kidney_voxels_in_the_target_leave_no_robustness(shared, tmp_path):
    text = (shared / "cases" / "liver.toml").read_text()
    (tmp_path / "kidney.toml").write_text(text.replace('"Kidney-PTV"', '"Kidney_R"'))
    case, protocol = (
        load_case(shared / "cases" / "liver.mat"),
        load_protocol(tmp_path / "kidney.toml"),
    )
    told = "(?s)No r above 0.*same 2 voxels of PTV and Kidney_R: at least 40 and at most 40 Gy"

    def stop_at_the_first(plans, gap):
        if plans:
            raise KeyboardInterrupt

    with pytest.warns(InvRobWarning, match=told):
        assert not compute_front(case, protocol, progress=stop_at_the_first).r.any()
