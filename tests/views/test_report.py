"""Figures, CSV files and the report, against doses that are worked out here."""

import base64
import itertools
import math
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates

import matrad_invrob as invrob
from matrad_invrob.cli import main
from matrad_invrob.patient.case import ErrorSizes
from matrad_invrob.planning.problem import Problem
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.spreadsheet import write_csv
from matrad_invrob.views.anatomy import shown_structures
from matrad_invrob.views.figures.beams import beams_figure
from matrad_invrob.views.figures.dose import isodose_figure, landmarks_figure
from matrad_invrob.views.landmarks import landmarks
from matrad_invrob.views.pages.contents import evaluation_page, plan_page
from matrad_invrob.views.report import html_of
from tests.support import navigator, spots
from tests.support.processes import read_csv
from tests.support.small_case import (
    FRACTIONS,
    LEAST,
    MOST,
    RELATIVE,
    SHAPE,
    VOXELS,
    dose_matrix,
    objective,
    protocol_text,
    save_case,
)

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")

ODD_NAMES = {"Near": "=1+1 <script>$\\frac$ {{7*7}}", "Back": "_b $x$"}


def front_of(folder, text, settings=None, **case):
    loaded = invrob.load_case(save_case(folder / "case.mat", **case))
    return invrob.compute_front(
        loaded, parse_protocol(text), **{"tolerance": 0.2} | (settings or {})
    )


@pytest.fixture(scope="module")
def front(tmp_path_factory):
    goal = '[[constraint]]\nstructure = "Back"\ndose_volume = "V33 <= 40%"\n'
    return front_of(tmp_path_factory.mktemp("front"), protocol_text() + goal)


@pytest.fixture(scope="module")
def plan(front):
    return front.pick(robustness=0.6)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"


def report(*arguments):
    return CliRunner().invoke(main, ["report", *map(str, arguments)])


def marked(axes, marker):
    return [line.get_xydata() for line in axes.lines if line.get_marker() == marker]


def test_structures_with_goals_come_first_in_distinct_colours(front):
    twins = [replace(s, colour=(1.0, 0.0, 0.0)) for s in front.case.structures]
    extra = [replace(twins[0], name=f"T{k}", colour=None) for k in range(12)]
    empty = replace(twins[0], name="Empty", voxels=twins[0].voxels[:0])
    case = replace(front.case, structures=(empty, *extra, *twins))
    names, colours = zip(*shown_structures(Problem.of(case, front.protocol)), strict=True)
    assert names == ("PTV", "Near", "Body", "Back", *(s.name for s in extra))
    assert colours[0] == (1.0, 0.0, 0.0)
    assert min(itertools.starmap(math.dist, itertools.combinations(colours, 2))) > 0.15


@pytest.mark.parametrize(("count", "panels"), [(0, 1), (1, 1), (2, 3), (3, 6), (8, 36)])
def test_each_pair_has_a_panel_with_the_right_points(tmp_path, count, panels):
    front = front_of(tmp_path, protocol_text(count), {"time_limit": 0.3})
    plan, figure = front.pick(), invrob.front_figure(front, front.pick())
    points, own = np.vstack([front.objectives, front.r]), np.r_[plan.objectives, plan.r]
    pairs = set()
    for axes in figure.axes:
        (star,), dots = marked(axes, "*"), axes.collections[0].get_offsets().T[: count + 1]
        pair = [np.flatnonzero((points == row).all(axis=1))[0] for row in dots]
        assert np.array_equal(star[0, : count + 1], own[pair])
        pairs.add(frozenset(pair))
    assert len(figure.axes) == len(pairs) == panels


def test_the_report_of_sums_has_their_goals_the_price_and_whole_structures(tmp_path):
    front = navigator.front_of("sums")
    invrob.save_report(front, tmp_path / "r.html", tmp_path)
    text, (plain, full) = Page(tmp_path / "r.html").text, front._price.figures["Rest (Gy)"][-1]
    assert "for trade-offs within a factor of 30" in text and front._price.verdict in text
    assert (
        f"{plain:.2f} / {full:.2f}" in text and "Body rms overdose above 10 Gy, penalty 1" in text
    )
    means = [row for row in read_csv(tmp_path / "indicators.csv") if row["indicator"] == "Dmean"]
    whole = (navigator.dose_matrix() @ front.pick().w).mean()
    assert (means[2]["structure"], float(means[2]["nominal"])) == ("Body", pytest.approx(whole))


def test_the_report_of_an_optimum_has_its_value_its_proof_and_what_r_covers(tmp_path):
    front = navigator.front_of("sums")
    target, rest = front.protocol.objectives
    marked = [target.model_copy(update={"robustness": "OWC"}), rest]
    plan = invrob.optimize(front.case, front.protocol._changed(objectives=marked))
    invrob.save_report(plan, tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert f"penalised sum is {plan.value:.6g} . It was proved to be at most" in text
    assert "r covers Target rms deviation from 55 Gy. These count with no error: <img" in text
    assert "not proved here" not in text


def test_relaxed_points_are_shown_and_listed(tmp_path):
    front = front_of(tmp_path, protocol_text(1), {"method": "sdp"})
    (relaxed,) = marked(invrob.front_figure(front).axes[0], "^")
    assert np.array_equal(relaxed.T, [front.r_relaxed, front.objectives[0]])
    invrob.save_front_csv(front, tmp_path / "front.csv")
    rows = read_csv(tmp_path / "front.csv")
    assert [float(row["r relaxed"]) for row in rows] == list(front.r_relaxed)
    means = (FRACTIONS * dose_matrix() @ front.w)[VOXELS["PTV"]].mean(axis=0)
    np.testing.assert_allclose([float(row["PTV mean (Gy)"]) for row in rows], means)
    invrob.save_report(front, tmp_path / "r.html")
    assert "no gap is proved for the projected plans" in Page(tmp_path / "r.html").text


def test_the_price_passes_through_the_plan_with_r_in_per_cent(front, plan):
    figure = invrob.price_figure(front, plan)
    figure.draw_without_rendering()
    for axes, value, sign in zip(figure.axes, plan.objectives, (-1, 1), strict=True):
        levels, curve = axes.lines[0].get_data()
        assert np.interp(plan.r, levels, curve) == pytest.approx(value, abs=0.05)
        assert sign * (curve[-1] - curve[0]) > 0
        errors = axes.child_axes[0].get_xlim()
        np.testing.assert_allclose(errors, 100 * RELATIVE * np.array(axes.get_xlim()))


def test_the_dvh_has_its_band_and_its_bounds(plan):
    (axes,) = invrob.dvh_figure(plan).axes
    dose = (FRACTIONS * dose_matrix() @ plan.w)[VOXELS["PTV"]]
    levels, curve = axes.lines[0].get_data()
    np.testing.assert_allclose(curve, 100 * (dose[:, None] >= levels).mean(axis=0))
    band = axes.collections[0].get_paths()[0].vertices
    reach = band[band[:, 1] > 0, 0].max()
    assert reach == pytest.approx(dose.max() * (1 + RELATIVE * plan.r), abs=levels[1])
    assert np.vstack(marked(axes, ">")).tolist() == [[LEAST, 100]]
    assert np.vstack(marked(axes, "<")).tolist() == [[MOST, 0], [33, 40]]


def test_slices_are_oriented_as_in_radiology(plan):
    cube = (FRACTIONS * dose_matrix() @ plan.w).reshape(SHAPE, order="F")
    # The target lies to the right, the front and the head: at the upper left of each view.
    slices = [cube[:, :, 2], cube[3].T, cube[:, 3].T]
    for axes, expected in zip(invrob.dose_figure(plan).axes, slices, strict=False):
        _, wash = (mesh for mesh in axes.collections if isinstance(mesh, QuadMesh))
        np.testing.assert_allclose(wash.get_array().data, expected)
        outline = axes.collections[-1].get_paths()[0].vertices  # the smallest lies on top
        across, up = axes.transLimits.transform(outline).mean(axis=0)
        assert across < 0.5 < up
    assert invrob.dose_figure(plan, (21, 9, 0)).axes[1].get_title() == "Coronal, y = 10 mm"
    with pytest.raises(invrob.InputError, match="z = 99 mm is outside"):
        invrob.dose_figure(plan, (0, 0, 99))


def test_isodose_lines_and_the_rings_lie_where_the_dose_says(plan):
    cube = (FRACTIONS * dose_matrix() @ plan.w).reshape(SHAPE, order="F")
    lines = [own for own in isodose_figure(plan).axes[0].collections if hasattr(own, "levels")]
    (half,) = (own for own in lines if own.levels[0] == 0.5 * plan._problem.prescription)
    x, y = half.get_paths()[0].vertices.T / 5
    doses = map_coordinates(cube[:, :, 2], [y, x], order=1)[(x > 0) & (y > 0)]
    assert len(doses) > 10 and doses == pytest.approx(half.levels[0])
    dose, spot = cube.ravel("F"), plan.hot_spot
    coldest = VOXELS["PTV"][dose[VOXELS["PTV"]].argmin()]
    axes = landmarks_figure(plan, landmarks(plan._problem, dose, spot)).axes[-1]
    y, x, z = 5 * np.array(np.unravel_index(coldest, SHAPE, order="F"))
    assert marked(axes, "o")[0].tolist() == [[x, y]]
    assert axes.get_title() == f"Coldest in PTV\n{dose[coldest]:.2f} Gy at z = {z} mm"


def test_beams_show_each_weight_at_its_place():
    plan = navigator.front_of("plain").pick()
    (squares,) = beams_figure(plan).axes[1].collections
    for path, weight in zip(squares.get_paths(), squares.get_array(), strict=True):
        x, z = path.vertices[:4].mean(axis=0)
        assert weight == plan.w[9:][(x == navigator.ACROSS) & (z == navigator.UP)]
    plan = navigator.front_of("scenarios").pick()
    spots, layers = beams_figure(plan).axes[:2]
    w = plan.w[:9].reshape(3, 3)
    np.testing.assert_allclose(spots.collections[0].get_array(), w.sum(axis=0))
    tops = [line[1] for line in layers.collections[0].get_segments()]
    np.testing.assert_allclose(tops, np.c_[[95, 100, 105], w.sum(axis=1)])


def test_bands_come_from_the_scenarios_and_r_is_in_millimetres(tmp_path):
    shifts = (-0.2, 0.2)
    case = invrob.load_case(save_case(tmp_path / "case.mat", shifts=shifts))
    case = replace(case, error_sizes=ErrorSizes(shift_mm=3.0))
    protocol = parse_protocol(protocol_text(2, 'scenarios = "each"'))
    front = invrob.compute_front(case, protocol, tolerance=0.3)
    plan = front.pick(robustness=0.5)
    invrob.save_indicators_csv(plan, tmp_path / "i.csv", levels=[12.5])
    invrob.save_dvh_csv(plan, tmp_path / "d.csv")
    doses = np.array([FRACTIONS * dose_matrix(0, shift) @ plan.w for shift in (0, *shifts)])
    doses = (doses[0] + plan.r * (doses - doses[0]))[:, VOXELS["Near"]]
    expected = {"Dmean": doses.mean(1), "Dmin": doses.min(1), "Dmax": doses.max(1)}
    expected |= {f"D{x}": np.percentile(doses, 100 - x, axis=1) for x in (2, 50, 95, 98)}
    expected["V12.5"] = 100 * (doses >= 12.5).mean(1)
    rows = [row for row in read_csv(tmp_path / "i.csv") if row["structure"] == "Near"]
    assert [row["indicator"] for row in rows] == list(expected)
    for row, values in zip(rows, expected.values(), strict=True):
        found = [float(row[part]) for part in ("nominal", "least", "most")]
        np.testing.assert_allclose(found, [values[0], values.min(), values.max()])
    for row in read_csv(tmp_path / "d.csv"):
        values = 100 * (doses >= float(row["dose (Gy)"])).mean(1)
        found = [float(row[f"Near {part} (%)"]) for part in ("nominal", "least", "most")]
        np.testing.assert_allclose(found, [values[0], values.min(), values.max()])
    assert invrob.price_figure(front).axes[0].child_axes[0].get_xlabel() == "Setup error (mm)"
    invrob.save_report(plan, tmp_path / "r.html")
    assert f"a setup error of up to {3 * plan.r:.3g} mm" in Page(tmp_path / "r.html").text


def test_names_stay_text_everywhere(tmp_path):
    text = protocol_text(0) + "".join(
        f"[[objective]]\nstructure = '{name}'\nminimize = 'mean'\n" for name in ODD_NAMES.values()
    )
    front = front_of(tmp_path, text, names=ODD_NAMES)
    front.save(tmp_path / "front.mat")
    folder = tmp_path / "new" / "figures"
    result = report(tmp_path / "front.mat", "--out", folder / "r.html", "--figures", folder)
    assert result.exit_code == 0, result.output
    assert "Note" not in result.output.replace("Note: Hot spot", "")
    page = Page(folder / "r.html")
    assert "script" not in page.tags and all(name in page.text for name in ODD_NAMES.values())
    assert str(tmp_path) not in page.text and "not a medical device" in page.text
    assert len(page.addresses) == 6 and all(a.startswith("data:image/") for a in page.addresses)
    assert (
        ElementTree.fromstring(base64.b64decode(page.addresses[0].split(",")[1])).tag[-3:] == "svg"
    )
    for name in ("front", "price", "dvh", "dose", "isodoses"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        # Set as mathematics, the dollar signs would have no glyph.
        assert re.search(r'id="DejaVuSans-(24|7)"', (folder / f"{name}.svg").read_text("utf-8"))
    legend = invrob.dose_figure(front.pick()).legends[0]
    assert ODD_NAMES["Back"] in [label.get_text() for label in legend.get_texts()]
    for name in ("front", "dvh", "indicators"):
        content = (folder / f"{name}.csv").read_text("utf-8")
        assert "\"'=1+1" in content and '"=' not in content


def test_no_cell_is_a_formula_but_numbers_stay_numbers(tmp_path):
    texts = ["=A1", "+1", "-1", "@x", "  =A1", "\t=A1", "\r=A1", 'a",=A1', "a\n=A1", "Rückenmark"]
    write_csv(tmp_path / "a.csv", [["text", "number"], *([text, -0.1] for text in texts)])
    rows = read_csv(tmp_path / "a.csv")
    assert len(rows) == len(texts) and rows[-1]["text"] == "Rückenmark"
    assert all(row["text"].strip()[0] not in "=+-@" and row["number"] == "-0.1" for row in rows)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (tmp_path / "a.png").write_text("old")
    broken = Figure()
    broken.text(0, 0, r"$\frac$")
    with pytest.raises(ValueError, match="frac"):
        invrob.save_figure(broken, tmp_path / "a.png")
    with pytest.raises(invrob.InputError, match=r"\.png, \.pdf or \.svg"):
        invrob.save_figure(Figure(), tmp_path / "a.jpg")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.png", "old")]


@pytest.mark.parametrize(
    ("text", "settings", "words", "images"),
    [
        (protocol_text(0), {}, "The front has 1 plan.", 5),
        (protocol_text(2), {"time_limit": 1e-6}, "No gap is proved", 6),
        (protocol_text(1, "relative = 0.3"), {}, "The largest r is 0.", 6),
        (
            protocol_text(0)
            .replace(f"max = {MOST}", "max = 45")
            .replace('"Body"', '"One"')
            .replace('"PTV"', '"One"')
            + objective("Near", minimize="mean"),
            {},
            "The largest r is 0 ",
            5,
        ),
    ],
    ids=["no objective", "no gap", "r below 1", "r of 0"],
)
def test_fronts_at_the_edges_and_with_no_ct(tmp_path, monkeypatch, text, settings, words, images):
    monkeypatch.setitem(VOXELS, "One", VOXELS["PTV"][:1])
    invrob.save_report(front_of(tmp_path, text, settings, ct=False), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert words in page.text and "has no ct" in page.text and len(page.addresses) == images
    assert not re.search(r"\b(nan|inf|None)\b", page.text)


def test_the_report_of_a_plan_file_and_its_refusals(front, plan, tmp_path):
    file, out, moved = tmp_path / "plan.mat", tmp_path / "r.html", save_case(tmp_path / "moved.mat")
    plan.save(file)
    assert report(file, "--out", out, "--workspace", moved).exit_code == 0
    text, dose = Page(out).text, (FRACTIONS * dose_matrix() @ plan.w)[VOXELS["PTV"]]
    assert (
        f"45 Gy {dose.min():.2f} Gy met {dose.min() * (1 - RELATIVE * plan.r):.2f} Gy met" in text
    )
    assert "V33 (%)" in text and f"numpy {np.__version__}" in text and "[[constraint]]" in text
    for arguments, words in [
        ((file, "--out", file), "is an input"),
        ((file, "--out", moved, "--workspace", moved), "is an input"),
        ((moved, "--out", out), "no front or plan file"),
        ((file, "--out", out, "--figures", file), "cannot be made a folder"),
        ((file, "--out", out, "--workspace", save_case(tmp_path / "b.mat", 1)), "checksum"),
    ]:
        result = report(*arguments)
        assert result.exit_code == 2 and words in result.output


def test_the_page_and_its_tables_have_true_figures_and_warn_of_a_hot_spot(tmp_path):
    goals = protocol_text().replace(f"max = {MOST}", 'dose_volume = "V50 <= 2 cc"')
    front = front_of(tmp_path, goals + "[beamlets]\nmax_weight = 3\n")
    plan = front.pick(0.2, {"PTV": front.objectives[0].max() - 2})
    invrob.save_report(plan, tmp_path / "r.html", tmp_path)
    dose, text = FRACTIONS * dose_matrix() @ plan.w, Page(tmp_path / "r.html").text
    ccs = [0.125 * np.sum(dose * scale >= 50) for scale in (1, 1 + RELATIVE * plan.r)]
    assert f"V50 <= 2 cc {ccs[0]:.2f} cc met {ccs[1]:.2f} cc met" in text
    row = read_csv(tmp_path / "goals.csv")[-1]
    assert [float(row["nominal"]), float(row["worst"]), row["at worst"]] == [*ccs, "met"]
    y, x, z = 5 * np.array(np.unravel_index(dose.argmax(), SHAPE, order="F"))
    row = read_csv(tmp_path / "extremes.csv")[0]
    assert [float(value) for value in list(row.values())[1:5]] == pytest.approx(
        [dose.max(), x, y, z]
    )
    assert row["warning"].startswith("Hot spot") and row["warning"] in text
    invrob.save_report(front, tmp_path / "r.html", tmp_path)
    assert front.gap_scope and front.gap_scope in Page(tmp_path / "r.html").text
    highest = [float(row["highest dose (Gy)"]) for row in read_csv(tmp_path / "front.csv")]
    assert highest == pytest.approx((FRACTIONS * dose_matrix() @ front.w).max(axis=0))


def test_the_report_of_a_deliverable_plan_has_its_segments_and_its_cost(tmp_path):
    plan = navigator.front_of("plain").pick(0.4).deliver(8)
    page, segments = plan_page(plan), plan.segments
    (axes,) = page.figures["delivery"].axes
    assert len(axes.collections[1].get_paths()) == np.sum(segments.right > segments.left)
    w = np.zeros((2, 3, 3))
    for _, beam, weight, _, z, left, right in page.tables["segments"][1:]:
        opening = np.diff(np.clip([-7.5, -2.5, 2.5, 7.5], left, right))
        w[beam - 1, round(z / 5) + 1] += weight * opening / 5
    np.testing.assert_allclose(w.ravel(), plan.w, atol=1e-9)
    levels, thin = page.figures["dvh"].axes[0].lines[-3].get_data()
    dose = (navigator.dose_matrix() @ plan.fluence.w)[navigator.TARGET]
    np.testing.assert_allclose(thin, 100 * (dose[:, None] >= levels).mean(axis=0))
    assert f"{100 * segments.weight.sum():.0f} MU per fraction" in html_of(page)


def evaluated(folder, **options):
    """Some weights under shifts of 4 mm along x and y, and the true dose in each scenario."""
    w = 0.42 * np.exp(-np.square(spots.CENTRES - [15, 15, 10]).sum(axis=1) / 900)
    options |= {"workspace": spots.save_spots(folder / "spots.mat"), "session": spots.Formula()}
    found = invrob.evaluate(w, "axes", shift_mm=[4, 4, 0], **options)
    return found, np.array([spots.true_dose(w, error[:3]) for error in found.errors])


def test_an_evaluation_is_drawn_from_the_true_doses(tmp_path):
    protocol = parse_protocol(objective("Near", minimize="mean"))
    means = evaluated(tmp_path, protocol=protocol)[1][:, VOXELS["Near"]].mean(axis=1)
    limit = round(means[0] + 0.5, 2)
    found, doses = evaluated(tmp_path, protocol=protocol, goals=f"Near Dmean<={limit}")
    page, kept = evaluation_page(found), means <= limit
    bound, aim = page.figures["scenarios"].axes
    points = np.c_[np.arange(5), means]
    assert marked(bound, "o")[0] == pytest.approx(points[kept])
    assert marked(bound, "x")[0] == pytest.approx(points[~kept])
    assert marked(aim, "s")[0] == pytest.approx(points)
    assert [bool(labels) for labels in page.facts["missed"]] == (~kept).tolist()
    figures, verdicts, margins = ([r[k] for r in page.tables["scenarios"][1:6]] for k in (3, 6, 7))
    assert figures == pytest.approx(means) and margins == pytest.approx(limit - means)
    assert verdicts == np.where(kept, "met", "missed").tolist()
    hottest = doses.max(axis=0)[VOXELS["Near"]].mean()
    assert page.tables["goals"][1][6:] == pytest.approx([hottest, "missed", limit - hottest])
    assert f'class="n missed">{hottest:.2f} Gy' in html_of(page)
    cubes = doses.min(axis=0), doses[0], doses.max(axis=0)
    for axes, cube in zip(page.figures["voxelwise"].axes, cubes, strict=False):
        z = found.grid.z.tolist().index(float(re.search(r"z = (\S+)", axes.get_title())[1]))
        wash = [own for own in axes.collections if isinstance(own, QuadMesh)][-1].get_array()
        assert wash.data == pytest.approx(cube.reshape(SHAPE, order="F")[:, :, z])


def test_the_page_of_the_nominal_dose_alone_shows_its_highest_voxel(tmp_path):
    w, path = 1.0 * (np.arange(49) == 8), spots.save_spots(tmp_path / "spots.mat")
    page = evaluation_page(invrob.evaluate(w, "none", workspace=path, session=spots.Formula()))
    titles = [axes.get_title() for axes in page.figures["voxelwise"].axes[:2]]
    assert "z = 10 mm" in titles[0] and "y = 5 mm" in titles[1]
    assert "Voxel-wise" not in html_of(page)


def test_the_report_of_an_evaluation_needs_no_workspace_and_may_be_of_a_stopped_run(tmp_path):
    found = evaluated(tmp_path, goals="Near max<=1")[0]
    goals = (replace(found.goals[0], label=ODD_NAMES["Near"]),)
    replace(found, goals=goals, wanted=7).save(tmp_path / "check.mat")
    (tmp_path / "spots.mat").unlink()
    assert report(tmp_path / "check.mat", "--out", tmp_path / "r.html").exit_code == 0
    page = Page(tmp_path / "r.html")
    assert "Only 5 of 7" in page.text and "keep every bound: 0 of 5" in page.text
    assert ODD_NAMES["Near"] in page.text and "script" not in page.tags and len(page.addresses) == 3
    assert "no bound to pass" in html_of(evaluation_page(replace(found, goals=(), dvh={})))


def test_a_changed_front_gets_no_certificate(front, tmp_path):
    front.save(file := tmp_path / "front.mat")
    variables = {k: v for k, v in scipy.io.loadmat(file).items() if not k.startswith("__")}
    variables["w"][:, 1] *= 1.5
    scipy.io.savemat(file, variables)
    result = report(file, "--out", tmp_path / "r.html")
    assert result.exit_code == 2 and "changed" in result.output
    assert not (tmp_path / "r.html").exists()
