"""The navigator's server, without a browser."""

import base64
import io
import json
import socket
import threading
import urllib.request

import numpy as np
import pytest
import scipy.io
from scipy.ndimage import map_coordinates

from matrad_invrob import InputError, Plan, navigate, optimize
from matrad_invrob.goals.dvh import cumulative_dvh
from matrad_invrob.monitor import Monitor
from matrad_invrob.pareto.archive import Archive
from matrad_invrob.study.fronts.front import Front
from matrad_invrob.views.navigator import server, session
from matrad_invrob.views.navigator.app import Navigator
from tests.support.navigator import GRID, ORGAN, RIM, TARGET, dose_matrix, extremes, front_of, miss

KINDS = ["plain", "uncertain", "scenarios", "narrow", "stuck", "certain", "sdp", "bare", "eight"]
VIEW = {"plane": "axial", "index": 1}


class Page:
    """Asks what the page would ask."""

    def __init__(self, front, out=None, accept=None):
        self.navigator = Navigator(front, out, accept)
        self.client = self.navigator.app(8000).test_client()
        self.root = f"http://127.0.0.1:8000/{self.navigator.token}/"
        self.act("look")

    def get(self, name, **query):
        text = self.client.get(f"{self.root}api/{name}", query_string=query).text
        return json.loads(text, parse_constant=pytest.fail)

    def post(self, name, **asked):
        return self.client.post(f"{self.root}api/{name}", json=asked)

    def act(self, action, **asked):
        response = self.post("act", action=action, **VIEW | asked)
        assert response.status_code == 200, response.text
        self.frame = json.loads(response.text, parse_constant=pytest.fail)
        return self.frame

    def finish(self):
        self.navigator.session.job.wait(60)
        return self.act("look")["job"]["text"]

    def export(self):
        data = self.post("export", serial=self.frame["serial"]).data
        return scipy.io.loadmat(io.BytesIO(data), squeeze_me=True)


def unpacked(packed):
    return np.frombuffer(base64.b64decode(packed["data"]), "<u2").reshape(packed["shape"]) / 65535


@pytest.mark.parametrize("kind", KINDS)
def test_the_exported_plan_is_the_one_shown_and_holds_on_every_voxel(kind):
    page, rng = Page(front_of(kind)), np.random.default_rng(0)
    sliders = page.get("front")["sliders"]
    for k in rng.integers(len(sliders), size=8).tolist():
        frame = page.act("move", slider=k, value=rng.uniform(sliders[k]["low"], sliders[k]["high"]))
        plan, r = page.export(), frame["values"][-1]
        assert plan["r"] == r
        assert np.ravel(plan["objectives"]) == pytest.approx(frame["values"][:-1])
        assert miss(kind, plan["w"], r) < 1e-6
        if kind not in ("uncertain", "eight", "stuck") and r < 1:
            assert miss(kind, plan["w"], r + 1e-3) > 0
        if kind != "sdp":
            assert r >= frame["thumbs"][-1] - 1e-4
        for (low, high), thumb in zip(page.get("details")["reach"], frame["thumbs"], strict=True):
            assert low - 1e-3 <= thumb <= high + 1e-3


@pytest.mark.parametrize("kind", ["plain", "scenarios"])
def test_the_band_encloses_the_errors_of_the_level_shown(kind):
    page = Page(front_of(kind))
    frame = page.act("move", slider=2, value=0.4)
    w, r = page.export()["w"], frame["values"][-1]
    curves = 100 * unpacked(frame["dvh"]["curves"])
    levels = np.linspace(0, frame["dvh"]["top"], curves.shape[1])
    for rows, voxels in zip(curves.reshape(3, 3, -1), [TARGET, ORGAN, slice(None)], strict=True):
        doses = [dose_matrix() @ w, *extremes(kind, w, r)]
        own = np.array([cumulative_dvh(dose[voxels], levels) for dose in doses])
        assert rows == pytest.approx(np.array([own[0], own.min(0), own.max(0)]), abs=0.01)
    shift = f"setup error of up to {2 * r:.3g} mm in a scenario's direction"
    words = shift if kind == "scenarios" else f"{4 * r:.3g} % dose error"
    assert frame["words"] == f"covers a {words}"


def test_slices_are_oriented_as_radiologists_view_them():
    page = Page(front_of("plain"))
    cube = (dose_matrix() @ page.export()["w"]).reshape(GRID.shape, order="F")
    # The organ fills x 8 to 11 of 16, y 5 to 8 of 12, and the upper two of three slices.
    for plane, index, picture, box in [
        ("axial", 1, cube[:, :, 1], [8 / 16, 5 / 12, 12 / 16, 9 / 12]),
        ("coronal", 6, cube[6].T[::-1], [8 / 16, 0, 12 / 16, 2 / 3]),
        ("sagittal", 9, cube[:, 9].T[::-1], [5 / 12, 0, 9 / 12, 2 / 3]),
    ]:
        frame = page.act("look", plane=plane, index=index)
        assert unpacked(frame["dose"]) * frame["dvh"]["top"] == pytest.approx(picture, abs=0.002)
        (outline,) = page.get("anatomy", plane=plane, index=index)["contours"][1]
        points = np.reshape(outline, (-1, 2))
        assert [*points.min(axis=0), *points.max(axis=0)] == pytest.approx(box, abs=1e-3)
    assert np.all(np.diff(unpacked(page.get("anatomy", **VIEW)["ct"]), axis=1) > 0)


def test_isodose_lines_lie_where_the_dose_is_that_share_of_the_prescription():
    page, prescription = Page(front_of("plain")), front_of("plain")._problem.prescription
    picture = (dose_matrix() @ page.export()["w"]).reshape(GRID.shape, order="F")[:, :, 1]
    checked = 0
    for level, lines in zip(
        page.get("front")["isodoses"]["lines"], page.frame["isodoses"], strict=True
    ):
        for line in lines:
            places = np.reshape(line, (-1, 2))[:, ::-1] * picture.shape - 0.5
            places = places[((places >= 0) & (places <= np.array(picture.shape) - 1)).all(axis=1)]
            doses, checked = map_coordinates(picture, places.T, order=1), checked + len(places)
            share = float(level["label"].removesuffix(" %")) / 100
            assert doses == pytest.approx(share * prescription, abs=0.05)
    assert checked > 50


def test_each_landmark_is_the_voxel_that_it_names_in_every_plane():
    page = Page(front_of("plain"))
    dose, landmarks = dose_matrix() @ page.export()["w"], page.get("details")["landmarks"]
    expected = [dose.max(), dose[TARGET].max(), dose[TARGET].min()]
    assert [landmark["dose"] for landmark in landmarks] == pytest.approx(expected)
    assert f"{dose.max():.1f} Gy" in page.frame["hotSpot"]["words"]
    for landmark in landmarks:
        for plane, place in landmark["places"].items():
            frame = page.act("look", plane=plane, index=place["index"])
            picture = unpacked(frame["dose"]) * frame["dvh"]["top"]
            pixel = (np.array([place["down"], place["across"]]) * picture.shape).astype(int)
            assert picture[tuple(pixel)] == pytest.approx(landmark["dose"], abs=0.002)


def test_spots_are_summed_by_ray_and_by_energy():
    page = Page(front_of("scenarios"))
    w, beams = page.export()["w"].reshape(2, 3, 3), page.frame["beams"]
    assert unpacked(beams["rays"])[0] * beams["most"] == pytest.approx(w.sum(1).ravel(), abs=0.01)
    assert unpacked(beams["layers"])[0] == pytest.approx(
        w.sum(2).ravel() / w.sum(2).max(), abs=1e-4
    )
    assert beams["spots"][0].startswith(f"{np.count_nonzero(w[0])} spots")


def test_a_drag_is_undone_as_one_and_dragging_back_restores_the_plan():
    page = Page(front_of("plain"))
    start = page.frame["values"]
    for gain in (0.1, 0.3, 0.5):
        page.act("move", slider=0, value=start[0] + gain, gesture=1)
    assert page.frame["values"][1] > start[1]
    page.act("move", slider=0, value=start[0], gesture=2)
    assert page.frame["values"] == pytest.approx(start, abs=2e-3)
    assert page.act("undo")["values"][0] == pytest.approx(start[0] + 0.5)
    assert page.act("undo")["values"] == start
    assert not page.act("undo")["canUndo"]


def test_a_bound_moves_its_slider_or_says_what_can_be():
    page = Page(front_of("plain"))
    assert page.act("bound", slider=2, value=0.95)["values"][2] >= 0.95
    assert page.act("move", slider=1, value=0)["values"][2] >= 0.95
    refusal = page.post("act", action="bound", slider=0, value=70, **VIEW).json["error"]
    assert refusal.startswith("Target mean cannot be bounded at 70. It can reach 5")
    assert page.act("bound", slider=2, value=None)["bounds"] == [None] * 3


def test_the_figure_shown_is_a_bound_that_a_locked_slider_takes():
    page = Page(front_of("scenarios"))
    page.act("move", slider=2, value=0.4)
    frame = page.act("lock", slider=2, on=True)
    assert frame["values"][2] > frame["thumbs"][2] + 1e-3
    bounded = page.act("bound", slider=2, value=frame["values"][2])
    assert bounded["values"] == frame["values"] and bounded["bounds"][2] == frame["values"][2]


def test_on_an_sdp_front_the_plan_stays_when_the_sliders_change_fronts():
    page = Page(front_of("sdp"))
    relaxed = page.act("move", slider=2, value=0.9)
    assert relaxed["values"][2] < 0.9 <= relaxed["rRelaxed"] + 1e-9
    assert page.export()["rRelaxed"] == relaxed["rRelaxed"]
    assert page.act("switch", relaxed=False)["values"] == pytest.approx(relaxed["values"], abs=2e-5)
    assert page.act("move", slider=2, value=0.9)["values"][2] >= 0.9
    assert "rRelaxed" not in page.export()


@pytest.mark.parametrize("kind", ["plain", "uncertain", "scenarios", "sdp"])
def test_a_reoptimised_plan_is_better_and_joins_the_front(kind):
    page = Page(front_of(kind))
    before, count = page.act("move", slider=2, value=0.4)["values"], len(front_of(kind))
    assert ("Re-optimise finds it" in page.frame["remark"]) == (kind == "scenarios")
    page.act("lock", slider=2, on=True)
    page.act("reoptimize")
    assert "improved" in page.finish()
    after = page.frame["values"]
    assert (
        after[0] >= before[0] - 1e-6
        and after[1] <= before[1] + 1e-6
        and after[2] >= min(0.4, before[2])
    )
    assert after[0] - after[1] > before[0] - before[1] + 1e-3
    assert page.frame["locked"][2] and miss(kind, page.export()["w"], after[2]) < 1e-6
    assert len(page.get("front")["plans"][0]) == count + 1 == len(front_of(kind)) + 1
    page.act("check")
    assert "No plan" in page.finish() and page.frame["verdict"]
    assert page.act("undo")["values"] == before and not page.frame["verdict"]


@pytest.fixture
def held_solver(monkeypatch):
    """Re-optimising waits until the event is set."""
    go, solve = threading.Event(), Plan.reoptimize
    monkeypatch.setattr(Plan, "reoptimize", lambda *args: (go.wait(60), solve(*args))[1])
    return go


def test_sliders_move_during_a_solve_whose_plan_is_then_pinned(held_solver):
    page = Page(front_of("plain"))
    start = page.act("reoptimize")["values"]
    moved = page.act("move", slider=2, value=0.1)
    assert moved["job"]["running"]
    assert "busy" in page.post("act", action="check", **VIEW).json["error"]
    held_solver.set()
    assert "pinned as A" in page.finish() and page.frame["values"] == moved["values"]
    assert page.act("recall", pin="A")["values"][2] == pytest.approx(start[2], abs=1e-3)


def test_a_solve_can_be_stopped(held_solver):
    page = Page(front_of("plain"))
    page.act("reoptimize")
    page.act("stop")
    held_solver.set()
    assert page.finish() == "Stopped." and not page.frame["canUndo"]


@pytest.mark.parametrize(
    ("kind", "settings"), [("plain", {"segments": 8}), ("scenarios", {"min_weight": 3})]
)
def test_the_deliverable_plan_is_shown_and_exported_until_a_slider_moves(kind, settings):
    page = Page(front_of(kind))
    free, fluence = page.act("move", slider=2, value=0.4), page.export()["w"]
    page.act("deliver", settings=settings)
    assert page.finish().startswith("The plan is deliverable")
    plan, shown = page.export(), page.get("front")["delivery"]
    assert plan["r"] == page.frame["values"][-1] and miss(kind, plan["w"], plan["r"]) < 1e-6
    assert plan["fluenceW"] == pytest.approx(fluence)
    levels = np.linspace(0, shown["dvh"]["top"], 1000)
    thin = 100 * unpacked(shown["dvh"]["curves"])[0]
    assert thin == pytest.approx(
        cumulative_dvh((dose_matrix() @ fluence)[TARGET], levels), abs=0.01
    )
    boxes = [np.array(tile["boxes"]) for beam in shown["beams"] for tile in beam["tiles"]]
    if kind == "plain":  # each opening times its weight adds up to the fluence of the 5 mm bixels
        areas = [np.sum(own[:, 2] * own[:, 3]) for own in boxes]
        assert areas @ plan["segmentWeight"] == pytest.approx(25 * plan["w"].sum(), rel=1e-3)
    else:
        assert sum(map(len, boxes)) == np.sum(plan["w"] >= 3) == np.count_nonzero(plan["w"])
    page.act("lock", slider=0, on=True)
    page.act("pin")
    page.act("move", slider=2, value=0.2)
    assert page.get("front")["delivery"] is None and "fluenceW" not in page.export()
    page.act("recall", pin="A")
    assert np.array_equal(page.export()["w"], plan["w"])
    for _ in range(4):
        page.act("undo")
    assert page.frame["values"] == free["values"]


def test_a_delivery_that_fails_says_why_and_changes_nothing():
    page = Page(front_of("plain"))
    for settings, words in [({"segments": 2.5}, "whole number"), ({"min_weight": 1}, "particles")]:
        page.act("deliver", settings=settings)
        assert words in page.finish() and not page.frame["canUndo"]


def rim(kind, plan):
    return max(dose[RIM].mean() for dose in extremes(kind, plan["w"], plan["r"]))


def labels(frame):
    return [goal["label"] for goal in frame["goals"]]


@pytest.mark.parametrize("kind", ["plain", "scenarios", "sdp", "bare", "clustered", "sums"])
def test_every_plan_keeps_an_added_bound_until_it_is_removed(kind):
    page, rng = Page(front_of(kind)), np.random.default_rng(0)
    start = page.act("pin")
    limit = round(0.97 * rim(kind, page.export()), 1)
    page.act("add", text=f"rim 2 mean<={limit}")
    label = f"Rim 2 mean <= {limit:g} Gy"
    assert page.finish().startswith(f"Every plan now keeps {label}.")
    front = page.get("front")
    assert front["added"] == [label] and labels(page.frame) == [*labels(start), label]
    assert "Rim 2" in [structure["name"] for structure in front["structures"]]
    assert front["pins"][0]["values"] == start["values"]
    pinned, moving = (unpacked(own["dvh"]["curves"]) for own in (front["pins"][0], page.frame))
    assert len(pinned) == len(moving)
    for k in rng.integers(len(front["sliders"]), size=5).tolist():
        plan = page.export()
        assert rim(kind, plan) <= limit + 1e-6 and "Rim 2" in plan["protocol"]
        assert kind == "sums" or miss(kind, plan["w"], plan["r"]) < 1e-6
        page.act(
            "move", slider=k, value=rng.uniform(*map(front["sliders"][k].get, ("low", "high")))
        )
    assert labels(page.act("remove", label=label)) == labels(start)
    assert labels(page.act("undo"))[-1] == label
    assert page.act("recall", pin="A")["values"] == start["values"]
    assert page.get("front")["added"] == []


def test_a_bound_that_the_plan_keeps_leaves_it_and_the_next_on_its_figure_replaces_it():
    page = Page(front_of("plain"))
    page.act("lock", slider=2, on=True)
    before = page.export()
    page.act("add", text="Rim 2 max<=59")
    assert "cost this plan nothing" in page.finish()
    assert page.export()["w"] == pytest.approx(before["w"])
    for text in ("Rim 2 mean<=59", f"Rim 2 mean<={round(0.97 * rim('plain', before))}"):
        page.act("add", text=text)
        page.finish()
    assert len(page.get("front")["added"]) == 2 and page.frame["locked"][2]
    page.act("remove", label="Rim 2 max <= 59 Gy")
    page.finish()
    assert page.get("front")["added"] == [f"{text.replace('<=', ' <= ')} Gy"]
    assert page.act("add", text="Target>=53")["bounds"][0] == 53


def test_a_bound_that_fails_or_is_stopped_changes_nothing(monkeypatch):
    page = Page(front_of("plain"))
    page.act("add", text="Target max<=40")
    assert "Target max can go down to 51" in page.finish() and page.frame["job"]["failed"]
    go, refine = threading.Event(), session.bounded_front
    monkeypatch.setattr(session, "bounded_front", lambda *args: (go.wait(60), refine(*args))[1])
    assert "Refining under Rim 2 max" in page.act("add", text="Rim 2 max<=30")["job"]["text"]
    page.act("stop")
    go.set()
    assert page.finish() == "Stopped." and not page.frame["canUndo"]


def test_stopping_later_keeps_the_plans_so_far_and_adding_again_goes_to_the_end(monkeypatch):
    page, refine = Page(front_of("sums")), session.bounded_front

    def stop(*_):
        with page.navigator.session.guard:
            page.navigator.session.job.stop()

    def stopping(*arguments):
        with Monitor(on_front=stop):
            return refine(*arguments)

    with monkeypatch.context() as patch, pytest.warns(match="Interrupted"):
        patch.setattr(session, "bounded_front", stopping)
        page.act("add", text="Rim 2 mean<=30")
        assert "ended early" in page.finish() and "no gap proved" in page.get("front")["summary"]
    assert rim("sums", page.export()) <= 30 + 1e-6
    page.act("add", text="Rim 2 mean<=30")
    assert "ended early" not in page.finish() and "proved gap" in page.get("front")["summary"]


def test_a_front_of_sums_opens_at_the_optimum_and_shows_whole_structures():
    front = front_of("sums")
    page = Page(front)
    with pytest.warns(match="counts only if a robustness level"):
        assert page.frame["values"] == pytest.approx(
            [*optimize(front.case, front.protocol).objectives, 0], rel=0.02
        )
    shown = page.get("front")
    assert shown["summary"].endswith("for trade-offs within a factor of 30")
    assert shown["sums"][1][1] == "Body rms overdose above 10 Gy, penalty 1"
    dose = dose_matrix() @ page.export()["w"]
    assert page.get("details")["indicators"][2]["Dmean"] == pytest.approx(dose.mean())
    for level in (0.1, 0.6, 1):
        frame = page.act("move", slider=2, value=level)
        doses = extremes("scenarios", page.export()["w"], level)
        worst = max(np.sqrt(np.mean((dose[TARGET] - 55) ** 2)) for dose in doses)
        assert frame["values"][::2] == pytest.approx([worst, level])
    assert page.export()["w"] == pytest.approx(front.w[:, front._archive.optima[-1]], abs=1e-3)
    before = page.act("move", slider=2, value=0.7)["values"]
    page.act("reoptimize")
    assert "improved" in page.finish() and page.frame["values"][2] == 0.7
    assert np.all(np.array(page.frame["values"]) <= np.array(before) + 1e-6)
    page.act("check")
    assert "No plan" in page.finish()


def test_a_single_plan_with_no_proved_gap():
    whole = front_of("plain")
    archive = Archive(whole._archive.ratio, whole._archive.points[:1])
    page = Page(Front(whole._convex, archive, whole._options))
    assert page.get("front")["summary"] == "1 plan · exact · no gap proved"
    assert page.act("move", slider=0, value=0)["values"][0] == pytest.approx(whole.objectives[0, 0])


def test_nothing_is_served_without_the_token_and_a_matching_host():
    page = Page(front_of("plain"))
    token = page.navigator.token
    for name in ("", "main.js", "api/front", "api/details"):
        answer = page.client.get(page.root + name)
        assert answer.status_code == 200
        assert "default-src 'none'" in answer.headers["Content-Security-Policy"]
        for address, headers in [
            (page.root.replace(f"{token}/", ""), {}),
            (page.root.replace(token, "é" + token[1:]), {}),
            (page.root, {"Host": "example.test:8000"}),
            (page.root, {"Host": "127.0.0.1:8001"}),
            (page.root, {"Origin": "http://example.test"}),
        ]:
            refusal = page.client.get(address + name, headers=headers)
            assert refusal.status_code == 403 and token not in refusal.text
    assert page.client.get(page.root + "app.py").status_code == 404


@pytest.mark.parametrize(
    "asked",
    [
        {"action": "dance"},
        {"action": "move", "slider": 3, "value": 1},
        {"action": "move", "slider": 0, "value": "1"},
        {"action": "move", "slider": 0, "value": float("nan")},
        {"action": "look", "index": -1},
        {"action": "recall", "pin": ["A"]},
        {"action": "switch", "relaxed": True},
        {"action": "deliver", "settings": {"progress": 1}},
        {"action": "deliver", "settings": {"segments": None}},
        {"action": "add", "text": 3},
        {"action": "add", "text": "Body max>=3"},
        {"action": "add", "text": "Body max<=inf"},
        {"action": "remove", "label": "Body max <= 60 Gy"},
    ],
)
def test_a_bad_request_is_refused_in_words(asked):
    answer = Page(front_of("plain")).post("act", **VIEW | asked)
    assert answer.status_code == 400 and answer.json["error"]


def test_a_plan_that_is_no_longer_shown_is_not_exported(tmp_path):
    page = Page(front_of("plain"), tmp_path / "plan.mat", "Accept")
    seen = page.frame["serial"]
    page.act("move", slider=2, value=0.1)
    assert page.post("export", serial=seen).status_code == 400
    assert page.post("end", serial=seen, accept=True).status_code == 400
    assert not list(tmp_path.iterdir()) and not page.navigator.ended.is_set()


@pytest.mark.parametrize("accept", [True, False])
def test_navigate_returns_the_accepted_plan_and_frees_its_port(accept, monkeypatch, capsys):
    def browse(address):
        body = json.dumps({"accept": accept, "serial": 0}).encode()
        asked = urllib.request.Request(
            f"{address}api/end", body, {"Content-Type": "application/json"}
        )
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(asked).close()

    monkeypatch.setattr(server.webbrowser, "open", browse)
    plan = navigate(front_of("plain"))
    assert plan.w == pytest.approx(front_of("plain").pick().w) if accept else plan is None
    host, port = capsys.readouterr().out.split("/")[2].split(":")
    assert host == "127.0.0.1"
    with socket.create_server((host, int(port))), pytest.raises(InputError, match="cannot be used"):
        navigate(front_of("plain"), port=int(port))


@pytest.mark.parametrize(
    ("request_end", "status"),
    [
        ("Content-Length: 900000000\r\n\r\n", b"413"),
        ("Transfer-Encoding: chunked\r\n\r\nfffffff\r\n" + "x" * 10_001, b"413"),
        ("Cookie: " + "x" * 65_500, b"431"),
    ],
    ids=["declared", "chunked", "headers"],
)
def test_a_long_request_is_refused_before_it_is_complete(request_end, status):
    with server.serving(Navigator(front_of("plain"), None, None)) as address:
        host, port = address.split("/")[2].split(":")
        with socket.create_connection((host, int(port)), 10) as link:
            link.sendall(f"POST /api/act HTTP/1.1\r\nHost: {host}:{port}\r\n{request_end}".encode())
            assert link.recv(100).split()[1] == status
