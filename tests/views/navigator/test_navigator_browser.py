"""The navigator in headless Chromium."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from importlib.resources import files

import numpy as np
import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

from matrad_invrob import Protocol, compute_front, load_case, load_plan, load_protocol
from matrad_invrob.cli import main
from matrad_invrob.views.navigator.app import Navigator
from matrad_invrob.views.navigator.server import serving
from tests.support.beam_case import VOXELS
from tests.support.browser import centre, drag, exported, settled, values
from tests.support.ion_case import IonPhantom
from tests.support.navigator import MARKUP, RIM, TARGET, X, Z, dose_matrix, front_of, miss


def drawn(page):
    curve, point = page.locator("#dvh .curve").first, page.locator("#matrix .current").first
    pictures = [picture(page, name) for name in ("dose", "isodoses", "beams")]
    return curve.get_attribute("d"), point.get_attribute("cx"), *pictures


def picture(page, name):
    return page.locator(f"#{name}").evaluate("canvas => canvas.toDataURL()")


@pytest.mark.parametrize("kind", ["plain", "scenarios"])
def test_move_lock_reoptimise_and_export(visit, kind):
    page = visit(kind)
    start, pictures = values(page), drawn(page)
    assert drag(page, 2, 0.4)[2] < start[2]
    assert all(old != new for old, new in zip(pictures, drawn(page), strict=True))

    page.get_by_label("Lock Target mean").check()
    locked = values(page)
    expect(page.locator("#slider-0")).to_be_disabled()
    moved = drag(page, 1, 0.95)
    assert moved[0] == pytest.approx(locked[0], abs=1e-5)
    assert moved[1] > locked[1] and moved[2] > locked[2]
    page.click("#undo")
    assert values(page) == locked

    asked = float(page.input_value("#slider-2"))
    page.click("#reoptimize")
    expect(page.locator("#status")).to_contain_text("improved", timeout=60_000)
    better = values(page)
    assert better[0] - better[1] > locked[0] - locked[1] and better[2] >= min(asked, 0.39)

    plan = exported(page)
    assert plan["r"] == better[2] and f"{plan['r']:.3f}" == page.locator(".value").last.inner_text()
    assert miss(kind, plan["w"], better[2]) < 1e-6 < miss(kind, plan["w"], better[2] + 0.01)
    expect(page.locator(".words")).to_contain_text(" mm in a" if kind == "scenarios" else "% dose")


def test_a_jump_rings_the_voxel_and_the_pointer_reads_dose_and_weights(visit):
    page = visit("plain")
    w = exported(page)["w"]
    dose = dose_matrix() @ w
    expect(page.locator("#hot-spot")).to_contain_text(f"highest dose is {dose.max():.1f} Gy")
    for word, voxel in [("Hottest", dose[TARGET].argmax()), ("Coldest", dose[TARGET].argmin())]:
        voxel = TARGET[voxel]
        page.select_option("#jump", label=f"{word} in Target: {dose[voxel]:.2f} Gy")
        for plane, place in [("axial", Z), ("sagittal", X)]:
            page.select_option("#plane", plane)
            expect(settled(page).locator("#position")).to_have_text(f"{place[voxel]:.1f} mm")
            page.mouse.move(*centre(page.locator("#ring")))
            expect(page.locator("#dose-readout")).to_contain_text(f"{dose[voxel]:.1f} Gy (")
    page.uncheck("#lines")
    expect(page.locator("#isodoses")).to_be_hidden()

    # The first beam fills the left half. From the top, its middle column holds beamlets 8, 5 and 2.
    box, found = page.locator("#beams").bounding_box(), []
    for share in (0.3, 0.55, 0.85):
        page.mouse.move(box["x"] + box["width"] / 4, box["y"] + share * box["height"])
        found.append(float(page.locator("#beams-note").inner_text().split()[0]))
    assert found == pytest.approx(w[[7, 4, 1]], rel=0.01, abs=0.01)
    drag(page, 2, 0.2)
    expect(page.locator("#ring")).to_be_hidden()


def test_by_keyboard_with_a_name_that_is_markup(visit):
    page = visit("plain")
    start = values(page)
    for control in ("#pin", "#slider-2"):
        for _ in range(20):
            if not page.locator(f"{control}:focus").count():
                page.keyboard.press("Tab")
        page.keyboard.press("Enter" if control == "#pin" else "PageDown")
    assert values(page)[2] == pytest.approx(start[2] - 0.1, abs=0.051)
    expect(page.locator("#dvh .pinned")).to_have_count(3)
    page.keyboard.press("Control+z")
    assert values(page) == start

    bound = page.get_by_label(f"{MARKUP} mean at most")
    bound.fill("0")
    bound.press("Enter")
    expect(page.locator("#status")).to_contain_text(f"{MARKUP} mean cannot be bounded at 0")
    expect(bound).to_have_attribute("aria-invalid", "true")
    for part in ("#sliders", "#legend", "#pins", "#figures", "#price-key"):
        expect(page.locator(part)).to_contain_text(MARKUP)

    page.get_by_label("Enlarge: Trade-offs").press("Enter")
    expect(page.locator("#matrix .x3title")).to_contain_text(MARKUP)
    page.mouse.move(*centre(page.locator("#matrix .point").first))
    expect(page.locator("#matrix .hovertext")).to_contain_text(MARKUP)
    number = int(re.match(r"Plan (\d+)", page.locator("#matrix .hovertext").text_content())[1])
    page.mouse.down()
    page.mouse.up()
    assert values(page)[:2] == pytest.approx(front_of("plain").objectives[:, number - 1])
    stored, live = page.locator("#matrix .point").nth(number - 1), page.locator("#matrix .current")
    assert centre(live.first) == pytest.approx(centre(stored), abs=1)
    assert page.locator("img").count() == 0 and page.evaluate("window.ran") is None


def test_a_bound_on_a_figure_is_typed_refined_and_removed(visit):
    page = visit("plain")
    page.click("#pin")
    start, field = values(page), page.get_by_label("Bounds on any figure")
    limit = round(0.9 * (dose_matrix() @ exported(page)["w"])[RIM].max())
    for text, answer in [
        ("Rim max<=9", 'Did you mean "Rim 2 max"'),
        (f"{MARKUP} max<=1", f"{MARKUP} max can go down to"),
    ]:
        field.fill(text)
        field.press("Enter")
        expect(page.locator(".error #status")).to_contain_text(answer, timeout=60_000)
        expect(field).to_have_value(text)
    field.fill(f"Rim 2 max<={limit}")
    page.click("#add")
    expect(page.locator("#status")).to_contain_text("Every plan now keeps", timeout=60_000)
    for part in ("#added", "#goals", "#legend", "#figures"):
        expect(page.locator(part)).to_contain_text("Rim 2")
    expect(field).to_have_value("")
    expect(page.locator("#dvh .pinned")).to_have_count(4)
    drag(page, 0, 0.95)
    assert (dose_matrix() @ exported(page)["w"])[RIM].max() <= limit + 1e-6
    page.get_by_label(f"Remove Rim 2 max <= {limit} Gy").click()
    expect(page.locator("#dvh .curve")).to_have_count(3)
    expect(page.locator("#goals")).not_to_contain_text("Rim 2")
    page.get_by_label("Go to A").click()
    assert values(page) == start


def test_the_plan_is_made_deliverable_beside_its_fluence(visit):
    page = visit("plain")
    drag(page, 2, 0.4)
    page.get_by_label("segments", exact=True).fill("8")
    page.click("#deliver")
    expect(page.locator("#status")).to_contain_text("is deliverable", timeout=60_000)
    plan = exported(page)
    captions = [f"{units:.1f} MU" for units in plan["segmentMU"]]
    expect(page.locator("#tiles figcaption")).to_have_text(captions)
    expect(page.locator("#dvh .fluence")).to_have_count(3)
    gaps = plan["rightLeaf"] - plan["leftLeaf"]
    assert plan["r"] == values(page)[2] and gaps[gaps > 0].min() >= 5 - 1e-6
    expect(page.locator("#delivery-words")).to_contain_text('the machine "Generic"')
    page.click("#undo")
    expect(page.locator("#dvh .fluence")).to_have_count(0)
    expect(page.locator("#beams")).to_be_visible()


@pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
def test_ions_show_their_units_their_let_and_the_true_dose(visit, tmp_path):
    ions, organ = IonPhantom(), {"structure": "Organ", "minimize": "mean"}
    protocol = Protocol(
        objectives=[organ, organ | {"minimize": "max", "quantity": "let_x_dose"}],
        constraints=[{"structure": "PTV", "min": 45}, {"structure": "Body", "max": 62}],
        uncertainty={"relative": 0.02},
    )
    front = compute_front(load_case(ions.save(tmp_path / "ions.mat")), protocol, tolerance=0.2)
    with serving(Navigator(front, None, None)) as address:
        page = visit(address)
        drag(page, 1, 0.3)
        expect(page.locator("body")).to_contain_text("Gy keV/um")
        page.select_option("#map", "LET")
        settled(page).hover("#outlines")
        expect(page.locator("#dose-readout")).to_have_text(re.compile(r"LET [1-9]\.\d+ keV/um"))
        dose = ions.quantity("rbe_weighted", exported(page)["w"].ravel())
        assert values(page)[0] == pytest.approx(dose[VOXELS["Organ"]].mean(), abs=0.01)
        assert dose[VOXELS["PTV"]].min() >= 45 - 1e-6
        page.close()


def test_a_front_of_sums_shows_their_goals_and_the_price(visit):
    page, price = visit("sums"), front_of("sums")._price
    expect(page.locator("#summary")).to_contain_text("within a factor of 30")
    page.get_by_text("2 goals").click()
    expect(page.get_by_text(f"{MARKUP} rms overdose above 10 Gy").first).to_be_visible()
    expect(page.get_by_text(price.verdict)).to_be_visible()
    none, full = price.figures["Target D95 (Gy)"][-1]
    expect(page.locator("#price-table td").last).to_have_text(f"{none:.2f}{full:.2f}")
    page.get_by_label("from this plan").check()
    expect(page.locator("#price .current")).to_be_visible()


def test_an_sdp_front_shows_the_relaxed_point_and_its_projection(visit):
    page = visit("sdp")
    assert drag(page, 2, 0.85)[2] < 0.8
    relaxed, projected = (page.locator(f"#matrix .{mark}").last for mark in ("relaxed", "current"))
    assert relaxed.bounding_box()["y"] < projected.bounding_box()["y"] - 10
    page.check("#on-projected")
    assert drag(page, 2, 0.85)[2] > 0.8
    expect(page.locator("#matrix .relaxed")).to_have_count(0)


@pytest.mark.parametrize(
    ("kind", "sliders", "curves"),
    [("bare", 1, 2), ("stuck", 3, 4), ("clustered", 3, 6), ("eight", 9, 3)],
)
def test_unusual_fronts_open_and_export(visit, kind, sliders, curves):
    page = visit(kind)
    expect(page.locator(".slider")).to_have_count(sliders)
    expect(page.locator(".curve")).to_have_count(curves)
    page.select_option("#plane", "sagittal")
    assert exported(page)["r"] == values(page)[-1]


@pytest.fixture(scope="module")
def front_file(tmp_path_factory):
    data, path = files("matrad_invrob") / "data", tmp_path_factory.mktemp("demo") / "front.mat"
    case, protocol = load_case(data / "demo.mat"), load_protocol(data / "demo.toml")
    compute_front(case, protocol, tolerance=0.5).save(path)
    return path


@contextmanager
def command(*words):
    words = [sys.executable, "-m", "matrad_invrob", "navigate", "--no-browser", *map(str, words)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            yield run, run.stdout.readline().strip()
        finally:
            run.kill()


def test_once_ends_with_the_accepted_plan(visit, front_file, tmp_path):
    with command(front_file, "--once", "--out", tmp_path / "plan.mat") as (run, address):
        page = visit(address)
        shown = drag(page, 2, 0.3)
        page.get_by_role("button", name="Send to matRad").click()
        expect(page.locator("#ended")).to_contain_text("Plan accepted")
        assert run.wait(30) == 0
    plan = load_plan(tmp_path / "plan.mat")
    assert plan.r == shown[2] and plan.objectives == pytest.approx(shown[:2])


def test_cancel_ends_with_an_error_that_matrad_shows(visit, front_file, tmp_path):
    with command(front_file, "--once", "--out", tmp_path / "plan.mat") as (run, address):
        visit(address).click("#cancel")
        assert run.wait(30) == 1 and run.stderr.read() == "Error: No plan was accepted.\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one process on Windows")
def test_export_writes_out_and_the_command_goes_on_until_ctrl_c(visit, front_file, tmp_path):
    with command(front_file, "--out", tmp_path / "plan.mat") as (run, address):
        page = visit(address)
        expect(page.locator("#accept")).to_be_hidden()
        assert np.array_equal(exported(page)["w"], load_plan(tmp_path / "plan.mat").w)
        assert run.poll() is None
        run.send_signal(signal.SIGINT)
        assert run.wait(30) == 0 and run.stderr.read() == ""


def test_the_command_refuses_what_would_lose_work(front_file):
    for words, message in [(["--once"], "needs --out"), (["--out", front_file], "is an input")]:
        result = CliRunner().invoke(main, ["navigate", *map(str, [front_file, *words])])
        assert result.exit_code == 2 and message in result.output


def test_a_sheets_scorecard_has_its_ranks_its_misses_and_the_targets_figures(visit):
    page = visit("sheet")
    dose, card = dose_matrix() @ exported(page)["w"], page.locator("body")
    for words in ("(rank 1)", "2 of 3 criteria met", "In its way: Target min >= 50 Gy", "Rim 2"):
        expect(card).to_contain_text(words)
    row = page.get_by_role("row").filter(has_text=f"{np.percentile(dose[TARGET], 2):.1f}")
    expect(row.first).to_contain_text(f"{dose[TARGET].min():.1f}")
    assert page.evaluate("window.ran") is None
