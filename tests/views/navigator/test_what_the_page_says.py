"""In a browser: the page shows and does only what is so."""

import re
import threading
from functools import cache
from importlib.resources import files

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import sparse

from matrad_invrob import Case, Grid, Protocol, Structure, compute_front, load_case
from matrad_invrob.monitor import tell
from matrad_invrob.study.plans.plan import Plan
from matrad_invrob.views.navigator.app import Navigator
from matrad_invrob.views.navigator.server import serving
from tests.support.browser import centre, drag, exported, settled, values
from tests.support.navigator import MARKUP, RIM, TARGET, dose_matrix, extremes, front_of

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
SOLVE = {"timeout": 120_000}
ORGAN_BOUND = f"{MARKUP} mean at most"


def status(page):
    return expect(page.locator("#status"))


def enter(page, label, text):
    page.get_by_label(label).fill(str(text))
    page.get_by_label(label).press("Enter")
    return values(page)


def test_a_second_tab_catches_up_and_never_acts_on_a_plan_that_it_does_not_show(visit):
    first = visit("plain")
    second = visit(first.url)
    moved = drag(second, 2, 0.3)
    expect(first.locator(".value").last).to_have_text(f"{moved[2]:.3f}")
    assert exported(first)["r"] == moved[2]

    first.route("**/api/job", lambda route: None)  # as in a tab that the browser has put to sleep
    first.wait_for_event("request", lambda request: request.url.endswith("/job"))
    moved = drag(second, 2, 0.7)
    first.click("#pin")
    status(first).to_contain_text("in another tab")
    assert values(first) == moved and first.locator("#pins table").count() == 0
    assert exported(first)["r"] == moved[2]
    first.unroute_all(behavior="ignoreErrors")


@cache
def on_a_wide_ct(grid):
    """A dose with a spike of one voxel, on a CT that is wider than the picture."""
    ct = Grid(np.arange(601.0), np.arange(5.0), np.arange(2.0))
    own = ct if grid == "ct" else Grid(np.arange(0, 601.0, 20), ct.y, ct.z)
    x = np.meshgrid(own.y, own.x, own.z, indexing="ij")[1].ravel("F")
    dose = np.c_[(abs(x - 300) < 90) * (1 + 0.2 * (x == 302)), 0.5 * (x < 400)]
    target = np.flatnonzero(np.tile(np.repeat(abs(ct.x - 300) < 88, 5), 2))
    structures = Structure("CTV", target, "TARGET"), Structure("Body", np.arange(ct.size))
    protocol = Protocol(
        objectives=[{"structure": "Body", "minimize": "mean"}],
        constraints=[{"structure": "CTV", "min": 50}],
        grid=grid,
    )
    return compute_front(Case(sparse.csr_array(dose), own, ct, structures), protocol)


def test_the_pointer_reads_the_voxels_own_dose_on_a_wide_ct(visit):
    page = visit(on_a_wide_ct("ct"))
    page.get_by_label("Enlarge: Nominal dose").click()
    page.select_option("#jump", label="Highest dose: 60.00 Gy")
    page.mouse.move(*centre(settled(page).locator("#ring")))
    expect(page.locator("#dose-readout")).to_have_text("60.0 Gy (120 %) at the pointer")


def test_bounds_on_the_dose_grid_have_a_lasting_note_with_their_miss(visit):
    page = visit(on_a_wide_ct("dose"))
    miss = 50 * (1 - np.interp(387, [380, 400], [1, 0]))
    status(page).to_contain_text("every voxel of the dose grid")
    expect(page.locator("#jump")).to_contain_text("Coldest in CTV on the dose grid")
    page.click("#pin")
    expect(page.locator("#notes")).to_contain_text(f"CTV min >= 50 Gy by up to {miss:.2f} Gy")
    expect(page.locator("#slider-1")).to_be_hidden()  # no error is stated


def test_no_old_message_comes_back_after_undo_and_reload(visit):
    page = visit("plain")
    enter(page, "Bounds on any figure", "Body max<=59")
    status(page).to_contain_text("Every plan now keeps", **SOLVE)
    page.click("#undo")
    settled(page).reload()
    status(settled(page)).to_contain_text("Move a slider")
    expect(page.locator("#added li")).to_have_count(0)


def test_reoptimise_chooses_the_voxels_again_and_check_says_what_it_leaves_open(visit):
    case = load_case(files("matrad_invrob") / "data" / "demo.mat")
    protocol = Protocol(
        objectives=[{"structure": name, "minimize": "mean"} for name in ("Kidney_L", "Body")],
        constraints=[
            {"structure": "PTV", "dose_volume": "V47.5 >= 95%"},
            {"structure": "SpinalCord", "dose_volume": "D0.1cc <= 32"},
            {"structure": "Body", "max": 55},
        ],
        uncertainty={"relative": 0.02},
    )
    page = visit(front := compute_front(case, protocol, tolerance=0.3))
    before = drag(page, 1, 0.0)
    page.click("#reoptimize")
    status(page).to_contain_text("does not mix with the front's plans", **SOLVE)
    after, w = values(page), exported(page)["w"]
    assert after[0] <= before[0] + 1e-5 and after[1] < before[1] and after[2] >= before[2] - 0.1
    assert front._problem.program.admits(w, after[2])
    assert not front._convex.program.admits(w, after[2])
    page.click("#check")
    status(page).to_contain_text("With others in their place a plan may be better", **SOLVE)


@pytest.mark.parametrize("button", ["#export", "#pin"])
def test_a_refused_bound_stays_and_nothing_is_taken(visit, button):
    page, downloads = visit("plain"), []
    page.on("download", downloads.append)
    page.get_by_label(ORGAN_BOUND).fill("1.0")
    page.click(button)
    status(page).to_contain_text(re.compile("cannot be bounded at 1. .*Correct that field"))
    assert not downloads and settled(page).locator("#pins table").count() == 0
    offered = re.search(r"It can reach ([\d.]+)\. ", page.inner_text("#status"))[1]
    assert enter(page, ORGAN_BOUND, offered)[1] <= float(offered)
    assert exported(page)["objectives"][1] <= float(offered)


def test_a_jump_says_what_it_lifts_and_numbers_are_read_as_in_a_protocol(visit):
    page = visit("plain")
    page.dblclick("#pin")
    limit = round(values(page)[1] - 0.15, 1)
    expect(page.get_by_label("Go to B")).to_have_count(0)
    assert enter(page, ORGAN_BOUND, str(limit).replace(".", ","))[1] <= limit + 1e-4
    enter(page, ORGAN_BOUND, "2-")
    status(page).to_contain_text('got "2-"')
    expect(page.locator(".barred").nth(1)).to_be_visible()
    page.get_by_label(f"Lock {MARKUP} mean").check()
    page.get_by_label("Go to A").click()
    status(page).to_contain_text(f"lifted the lock on {MARKUP} mean and the bound of {limit:g} on")


def test_the_page_says_when_the_segments_are_gone_and_has_one_plan_in_all_panels(visit):
    page = visit("plain")
    asked = drag(page, 2, 0.9)[2]
    page.get_by_label("segments", exact=True).fill("2")
    page.click("#deliver")
    status(page).to_contain_text("is deliverable", **SOLVE)
    r = values(page)[2]
    assert r < asked - 0.02 and float(page.input_value("#slider-2")) == pytest.approx(r)
    low, high = page.evaluate("document.querySelector('#price div').layout.xaxis.range")
    box = page.locator("#price .bg, #price .nsewdrag").first.bounding_box()
    share = (centre(page.locator("#price .current"))[0] - box["x"]) / box["width"]
    assert low + share * (high - low) == pytest.approx(r, abs=0.01)
    page.click("#reoptimize")
    status(page).to_contain_text("Undo brings the segments back", **SOLVE)


@pytest.mark.parametrize("is_solving", [False, True])
def test_the_page_says_by_itself_that_the_server_is_gone(visit, monkeypatch, is_solving):
    def endless(*_):
        while not threading.Event().wait(0.05):
            tell()

    monkeypatch.setattr(Plan, "reoptimize", endless)
    with serving(Navigator(front_of("plain"), None, None)) as address:
        page = visit(address)
        if is_solving:
            page.click("#reoptimize")
            expect(page.locator("#job")).to_be_visible()
    expect(page.locator("#offline")).to_be_visible()
    expect(page.locator("#job")).to_be_hidden()
    expect(page.locator("main")).to_have_attribute("inert", "")


def test_the_worst_scenario_is_named_and_its_dose_can_be_seen(visit):
    page = visit("scenarios")
    plan = exported(page)
    doses = extremes("scenarios", plan["w"], plan["r"])
    worst = int(np.argmin([dose[TARGET].min() for dose in doses]))
    name = ["-2 mm", "no error", "2 mm"][worst]
    expect(page.locator("#scorecard tr", has_text="Target min >= 50").last).to_contain_text(name)
    voxel = TARGET[doses[1][TARGET].argmin()]
    page.select_option("#jump", label=f"Coldest in Target: {doses[1][voxel]:.2f} Gy")
    for wash, dose in [
        ("Worst for Target min >= 50 Gy", doses[worst]),
        ("Voxel-wise minimum", np.min(doses, axis=0)),
        ("Voxel-wise maximum", np.max(doses, axis=0)),
    ]:
        page.select_option("#map", wash)
        page.mouse.move(*centre(settled(page).locator("#ring")), steps=2)
        expect(page.locator("#dose-readout")).to_contain_text(f"{dose[voxel]:.1f} Gy (")
        page.mouse.move(0, 0)


def test_a_pins_goals_and_an_organ_with_no_goal_can_be_had(visit):
    page = visit("plain")
    page.click("#pin")
    worst = settled(page).locator("#goals tbody td").nth(1).inner_text()
    drag(page, 0, 0.95)
    expect(page.locator("#goals")).to_contain_text("Worst in A")
    expect(page.locator("#goals tbody td").nth(2)).to_have_text(worst)
    mean = (dose_matrix() @ exported(page)["w"])[RIM].mean()
    expect(page.locator("#scorecard tr", has_text="Rim 2")).to_contain_text(f"{mean:.1f}")
    page.select_option("#others", "Rim 2")
    expect(page.locator("#dvh .curve")).to_have_count(4)
    page.fill("#bound", page.get_attribute("#bound", "placeholder").removeprefix("such as "))
    page.click("#add")
    status(page).to_contain_text("Every plan now keeps", **SOLVE)


def test_the_plan_is_downloaded_though_its_folder_is_gone(visit, tmp_path):
    with serving(Navigator(front_of("plain"), tmp_path / "gone" / "plan.mat", None)) as address:
        page = visit(address)
        assert exported(page)["r"] == values(page)[-1]
        status(page).to_contain_text("but not written")
