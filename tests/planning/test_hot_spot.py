"""No plan hides its highest dose, and a draft proposes a limit for it."""

import tomllib
import warnings

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob import Protocol, compute_front, load_case, load_protocol, optimize
from matrad_invrob.cli import main
from matrad_invrob.errors import InvRobWarning
from tests.support.beam_case import PLACES, VOXELS, Phantom, constraints
from tests.support.workspaces import goal

pytestmark = pytest.mark.filterwarnings("ignore:pln.multScen")

PHANTOM = Phantom()
SPARING = [{"structure": "Organ", "minimize": "mean"}]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(PHANTOM.save(tmp_path_factory.mktemp("hot") / "case.mat"))


@pytest.mark.parametrize("route", ["optimize", "pick", "deliver"])
def test_a_hot_spot_is_placed_and_warned_of(case, route, tmp_path):
    protocol = Protocol(objectives=SPARING, constraints=constraints(["PTV min >= 50"]))
    with pytest.warns(InvRobWarning, match="Hot spot") as notes:
        plan = optimize(case, protocol) if route != "pick" else compute_front(case, protocol).pick()
        plan = plan.deliver(12) if route == "deliver" else plan
    dose, spot = PHANTOM.dose @ plan.w, plan.hot_spot
    (at,) = np.flatnonzero((PLACES[:, [1, 0, 2]] == spot.position).all(axis=1))
    assert spot.dose == pytest.approx(dose.max()) == dose[at]  # the phantom's symmetry gives ties
    assert spot.structures == tuple(name for name, own in VOXELS.items() if at in own)
    assert f"{dose.max():.1f} Gy ({2 * dose.max():.0f} % of 50 Gy)" in spot.warning
    assert spot.warning in [str(note.message) for note in notes]
    plan.save(tmp_path / "plan.mat")
    stored = scipy.io.loadmat(tmp_path / "plan.mat", squeeze_me=True)
    assert (stored["highestDose"], stored["hotSpotWarning"]) == (spot.dose, spot.warning)


@pytest.mark.parametrize(
    ("ceiling", "is_warned"),
    [("Body max <= 59", False), ("Body max <= 75", True), ("PTV max <= 75", None)],
)
def test_the_warning_depends_on_what_the_goals_ask(case, ceiling, is_warned):
    """A target that is allowed 150 %, as in stereotactic plans, may have it."""
    goals = ["PTV min >= 50", ceiling, "Body max <= 75"]
    hot = [{"structure": "PTV", "maximize": "mean"}]
    with warnings.catch_warnings(record=True, action="always") as notes:
        plan = optimize(case, Protocol(objectives=hot, constraints=constraints(goals)))
    assert plan.hot_spot.dose == pytest.approx(float(ceiling.split()[-1]), rel=0.03)
    assert any("Hot spot" in str(note.message) for note in notes) == bool(is_warned)


@pytest.mark.parametrize("modality", ["photons", "protons"])
def test_a_draft_proposes_a_limit_and_shows_spellings_that_work(modality, tmp_path):
    phantom, draft = Phantom(modality=modality), tmp_path / "draft.toml"
    goals = {"PTV": [goal("DoseObjectives.matRad_SquaredUnderdosing", 50.0)]}
    path = phantom.save(tmp_path / "case.mat", goals)
    assert CliRunner().invoke(main, ["inspect", str(path), "--draft", str(draft)]).exit_code == 0
    text = draft.read_text("utf-8")
    assert ("smooth = true" in text) == (modality == "photons")
    case = load_case(path)
    with warnings.catch_warnings(action="ignore"):
        plan = optimize(case, load_protocol(draft))
    assert np.max((phantom.dose @ plan.w)[VOXELS["Body"]]) <= 57.5 + 1e-6
    assert [status.label for status in plan.goals()] == ["Body max <= 57.5 Gy"]
    for start in ("prescription", '"PTV ring"'):
        text = text.replace(f"# {start} =", f"{start} =")
    example = next(line for line in text.splitlines() if "cc" in line and "dose_volume" in line)
    tables = tomllib.loads(f'{text}[[constraint]]\nstructure = "PTV ring"\n{example[1:]}')
    labels = [bound.label for bound in Protocol(**tables).resolved(VOXELS).bounds()]
    assert "PTV ring V47.5 >= 98 %" in labels and "PTV ring D0.03cc <= 53.5 Gy" in labels
