"""What [targets] implies, dose fall-off, and one sheet for patients that differ."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from matrad_invrob import InputError, InvRobWarning, Protocol, Structure, load_case, optimize
from matrad_invrob.planning.problem import Problem
from matrad_invrob.protocol.file import parse_protocol
from tests.support.beam_case import PLACES, VOXELS, Phantom, figure, is_met
from tests.support.sheets import LOST, MET, ranked

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

PHANTOM, PTV, BODY = Phantom(), VOXELS["PTV"], VOXELS["Body"]
AWAY = cdist(PLACES, PLACES[PTV]).min(axis=1)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(PHANTOM.save(tmp_path_factory.mktemp("shape") / "case.mat"))


def dose_of(case, goals=(), **more):
    protocol = Protocol(**{"targets": {"PTV": 50}, "constraints": ranked(goals)} | more)
    return PHANTOM.dose @ optimize(case, protocol).w


def has_its_shape(dose):
    is_within = dose[PTV].min() >= 37.5 and dose[BODY].max() <= 55 + 1e-3
    return is_within and dose[AWAY > 10].max() <= 47.5 + 1e-3 and figure("D2", dose[PTV]) <= 53.5


def test_a_prescription_alone_gives_a_plan_with_a_shape(case):
    dose = dose_of(case)
    assert has_its_shape(dose) and figure("D95", dose[PTV]) >= 47.5


def test_a_lost_cause_does_not_spoil_the_plan(case):
    plain, lost = dose_of(case, MET), dose_of(case, [*MET, LOST])
    assert has_its_shape(lost) and all(is_met(goal, lost) for goal in MET)
    assert 4 < lost[VOXELS["Organ"]].mean() <= plain[VOXELS["Organ"]].mean() + 0.05
    assert figure("D95", lost[PTV]) >= figure("D95", plain[PTV]) - 1


@pytest.mark.parametrize("is_hard", [False, True])
@pytest.mark.parametrize("goal", ["Organ max <= 20", "PTV min >= 56", "PTV D50 >= 60"])
def test_a_criterion_that_can_be_met_comes_before_the_shape(case, goal, is_hard):
    tables = [table | {"rank": None} if is_hard else table for table in ranked([goal])]
    dose = dose_of(case, constraints=tables)
    assert is_met(goal, dose) and not has_its_shape(dose)


def test_each_part_can_be_changed_or_turned_off(case):
    def implied(**shape):
        problem = Problem.of(case, Protocol(targets={"PTV": 50}, shape=shape))
        return {goal.place: goal.label for goal in (*problem.limits, *problem.aims)}

    keys = "floor near_max hot_spot falloff coverage homogeneity conformity integral_dose"
    assert list(implied()) == keys.split()
    for key in keys.split():
        assert implied().keys() - implied(**{key: False}).keys() == {key}
    assert implied(floor="90%")["floor"] == "PTV min >= 45 Gy"
    assert dose_of(case, shape={"hot_spot": "102%"})[BODY].max() < dose_of(case)[BODY].max() - 0.3


def test_targets_imply_a_smooth_fluence_unless_told(case):
    strengths = [{}, {"smooth": False}]
    problems = [Problem.of(case, Protocol(targets={"PTV": 50}, beamlets=s)) for s in strengths]
    assert [own.smoothing is not None for own in problems] == [True, False]


def test_per_cent_on_a_target_is_of_its_own_prescription():
    tables = [{"structure": name, "dose_volume": "D99 >= 95%"} for name in ("Low", "High", "Other")]
    bounds = Protocol(targets={"High": 70, "Low": 56}, constraints=tables).bounds()
    assert [bound.dose for bound in bounds] == pytest.approx([53.2, 66.5, 66.5])


def test_falloff_is_a_goal_of_its_own(case):
    steps = {"around": "PTV", "mm": [5, 12], "dose": [44, 36]}
    tables = [{"structure": "PTV", "min": 40}, {"structure": "Body", "falloff": steps}]
    wish = [{"structure": "PTV", "maximize": "mean"}]
    dose = PHANTOM.dose @ optimize(case, Protocol(constraints=tables, objectives=wish)).w
    misses = [dose[BODY][AWAY[BODY] > mm].max() - gy for mm, gy in [(5, 44), (12, 36)]]
    assert -0.05 < max(misses) <= 1e-6


def test_a_sheet_reads_back_as_it_was():
    protocol = Protocol(
        targets={"PTV": 50},
        shape={"floor": False, "conformity": {"mm": [4, 9], "dose": ["80%", "60%"]}},
        constraints=ranked(MET),
        uncertainty={"relative": 0.02, "rank": 2},
        aliases={"Organ": ["Risk"]},
        missing="skip",
        show=["Body"],
    )
    assert parse_protocol(protocol.to_toml(), "text") == protocol


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"shape": {"floor": "80%"}}, "Give those under"),
        ({"targets": {"PTV": 0}}, "targets"),
        ({"targets": {"PTV": 50}, "shape": {"floor": 45}}, "share of the prescription"),
        ({"targets": {"PTV": 50}, "shape": {"flor": "80%"}}, "floor"),
        ({"missing": "ignore"}, "skip"),
    ],
)
def test_a_faulty_sheet_is_refused_with_the_cause(fields, words):
    with pytest.raises(InputError, match=words):
        Protocol(**fields)


def test_aliases_missing_structures_and_goals_that_cannot_bind(case):
    goals = ["Cord D10 <= 47", "Lens max <= 5", "Boost D99 >= 95%", "Cord D900cc <= 1"]
    fields = {"targets": {"PTV": 50, "Boost": 60}, "constraints": ranked(goals)}
    fields["aliases"] = {"Cord": ["Myelon", "organ"]}
    with pytest.raises(InputError, match='no structure "Lens"'):
        optimize(case, Protocol(**fields))
    with pytest.warns(InvRobWarning, match="no voxels of Lens, Boost"):
        card = optimize(case, Protocol(**fields, missing="skip")).scorecard()
    assert {own.name: own.verdict for own in card.scores() if own.kind == "criterion"} == {
        "Organ D10 <= 47 Gy": "met",
        "Lens max <= 5 Gy": "skipped",
        "Boost D99 >= 57 Gy": "skipped",
        "Organ D900cc <= 1 Gy": "holds",
    }
    assert (card.met, card.count) == (2, 2) and card.targets["PTV"]["D2"] < 54


@pytest.fixture(params=[0.0, 0.004], ids=["dark", "faint"])
def at_the_skin(case, request):
    """Three voxels of the target get next to no dose, which is over 1 % of it."""
    share = np.ones(case.dose.shape[0])
    share[PTV[[0, 20, 40]]] = request.param
    dose = sparse.csr_array(case.dose.toarray() * share[:, None])
    return replace(case, dose=dose, scenarios=()), np.delete(PTV, [0, 20, 40])


def test_voxels_with_far_too_little_dose_are_named_with_the_remedy(at_the_skin):
    with pytest.warns(InvRobWarning, match=r"3 in PTV.*matrad-invrob dij.*unreachable"):
        Problem.of(at_the_skin[0], Protocol(constraints=ranked(["PTV D99 >= 45"])))


@pytest.mark.parametrize("goal", ["D99 >= 45", "V45 >= 99", "min >= 45", "mean >= 49"])
def test_ignoring_them_holds_for_every_kind_of_goal(at_the_skin, goal):
    case, others = at_the_skin
    table = ranked([f"PTV {goal}"])[0] | {"rank": None}
    wish = [{"structure": "Body", "minimize": "mean"}]
    plan = optimize(case, Protocol(constraints=[table], objectives=wish, unreachable="ignore"))
    name, _, limit = goal.split()
    found = figure(name, dose := (PHANTOM.dose @ plan.w)[others])
    assert (
        found == pytest.approx(plan.goals()[0].figures[0])
        and 0 <= found - float(limit) + 1e-6 <= 1.1
    )
    assert plan.scorecard().targets["PTV"]["Coldest"] == pytest.approx(dose.min())


def test_an_ordinary_case_has_no_such_voxels_and_no_warning(case):
    case = replace(case, structures=(*case.structures, Structure("Edge", BODY[:5])))
    with warnings.catch_warnings():
        warnings.simplefilter("error", InvRobWarning)
        optimize(case, Protocol(targets={"PTV": 50}, constraints=ranked(MET), unreachable="ignore"))
