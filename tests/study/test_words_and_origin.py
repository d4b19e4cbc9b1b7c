"""What a result says of itself: the name of its sum, its r, and how it was made."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob import InputError, Protocol, compute_front, load_case, load_plan, optimize
from matrad_invrob.cli import main
from matrad_invrob.delivery.rounds import Rounds
from matrad_invrob.patient.case import StoredGoal
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.provenance import version_of
from matrad_invrob.views.pages.contents import plan_page
from matrad_invrob.views.report import html_of
from tests.support.beam_case import MEANS, Phantom
from tests.support.navigator import front_of
from tests.support.small_case import VOXELS, protocol_text, save_case
from tests.support.workspaces import cell, goal, save

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
DEVIATION = StoredGoal("DoseObjectives.matRad_SquaredDeviation", (50.0,), 100.0)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(save_case(tmp_path_factory.mktemp("words") / "case.mat"))


def with_goals(case, *goals):
    return replace(
        case, structures=(replace(case.structures[0], goals=goals), *case.structures[1:])
    )


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def test_only_matrads_own_sum_has_its_name(case, tmp_path):
    own = with_goals(case, DEVIATION)
    optimize(own).save(tmp_path / "plan.mat")
    assert load_plan(tmp_path / "plan.mat")._sum_name == "matRad's objective"
    for other in [
        optimize(own, robustness=0.5),
        optimize(own, Protocol(overlap="shared")),
        optimize(case, parse_protocol(protocol_text())),
        optimize(with_goals(case, DEVIATION, StoredGoal("steepOverdose", (10.0,), 5.0))),
    ]:
        assert "matRad's objective" not in other._sum_name + html_of(plan_page(other))


@pytest.mark.parametrize("name", ["steepOverdose", "Mine.noConstraint", "DoseObjectives.mine"])
def test_a_users_own_class_is_an_objective_if_it_has_a_penalty(case, tmp_path, name):
    def loaded(**more):
        variables = scipy.io.loadmat(case.paths[0], variable_names=["cst"])
        deviation = goal(DEVIATION.class_name, 50.0, penalty=100.0)
        variables["cst"][0, 5] = cell(deviation, goal(name, 10.0, **more))
        return load_case(case.paths[0], save(tmp_path / "cst.mat", {"cst": variables["cst"]}))

    with warnings.catch_warnings(record=True, action="always") as notes:
        plan = optimize(loaded(penalty=5.0))
    (note,) = (str(own.message) for own in notes if name.rpartition(".")[2] in str(own.message))
    assert "the objective" in note and note in plan._problem.notes
    if "Objective" not in name:
        with pytest.raises(InputError, match="own constraints"):
            optimize(loaded())


def test_with_no_error_there_is_no_r_and_no_plan_twice(case, tmp_path):
    (path := tmp_path / "p.toml").write_text(protocol_text(uncertainty=""))
    for command in ("optimize", "front", "assess"):
        file = "--out", tmp_path / f"{command}.mat"
        file = ("--plan", tmp_path / "optimize.mat") if command == "assess" else file
        output = run(command, case.paths[0], path, *file).output
        assert "there is no r" in output and "r = " not in output and "costs" not in output
        assert "at r" not in output and "up to r" not in output
    values = scipy.io.loadmat(tmp_path / "front.mat")["objectives"]
    assert len(np.unique(values.round(2), axis=1).T) == values.shape[1] > 2


def test_a_tail_in_cc_is_shown_in_cc_and_still_known_by_its_share(case):
    text = protocol_text(1).replace(
        "[[con", '[[objective]]\nstructure = "Near"\nminimize = "D0.5cc"\n[[con', 1
    )
    front = compute_front(case, parse_protocol(text), tolerance=0.3)
    assert front.objective_names[1] == "Near hottest 0.5 cc"
    limit, share = front.objectives[1].mean(), 100 * 0.5 / (0.125 * len(VOXELS["Near"]))
    plan = front.pick(bounds={f"Near hottest {share:g}%": limit})
    assert plan.objectives[1] <= limit + 1e-6 and len(plan.goals()) == 2


def test_each_file_has_the_version_and_the_steps_that_made_it(tmp_path):
    front = front_of("plain")
    front.pick(0.4, "Body max<=59").save(tmp_path / "plan.mat")
    plan = load_plan(tmp_path / "plan.mat", front.case).deliver(8, min_segment_weight=0.5)
    plan.save(tmp_path / "final.mat")
    stored = scipy.io.loadmat(tmp_path / "final.mat", squeeze_me=True)
    steps = [line.split(" ", 3) for line in stored["settings"]]
    assert {stored["softwareVersion"], *(own[1] for own in steps)} == {version_of()} != {"unknown"}
    settings = {own[2]: json.loads(own[3]) for own in steps}
    assert list(settings) == ["front", "pick", "deliver"]
    assert settings["front"]["tolerance"] == 0.15 and settings["pick"]["bounds"] == "Body max<=59"
    assert settings["deliver"] == {"segments": 8, "min_segment_weight": 0.5}
    html = html_of(plan_page(plan))
    assert "<h1>Deliverable plan" in html and "min_segment_weight" in html


@pytest.mark.parametrize("rounds", [0, 3])
def test_ctrl_c_in_deliver_has_the_status_of_an_interruption(tmp_path, monkeypatch, rounds):
    case = load_case(Phantom().save(tmp_path / "case.mat"))
    protocol = Protocol(objectives=MEANS[:1], constraints=[{"structure": "PTV", "min": 45}])
    optimize(case, protocol).save(tmp_path / "plan.mat")
    calls, task = iter(range(rounds)), Rounds.task

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return task(*arguments)

    monkeypatch.setattr(Rounds, "task", interrupted)
    result = run("deliver", tmp_path / "plan.mat", "--segments", 12, "--out", tmp_path / "d.mat")
    assert result.exit_code == 130 and "Interrupted" in result.output
