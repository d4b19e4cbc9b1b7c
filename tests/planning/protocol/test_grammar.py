"""One reading of numbers and goals on every route: right, or refused by its cause."""

import re
import warnings

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from matrad_invrob import (
    InputError,
    InvRobWarning,
    Protocol,
    compute_front,
    load_case,
    load_machine,
    load_plan,
    load_protocol,
    optimize,
)
from matrad_invrob.cli import main
from matrad_invrob.delivery.machine import parse_machine
from matrad_invrob.planning.problem import Problem
from matrad_invrob.protocol.dose_volume import Scale, parse_limit
from matrad_invrob.protocol.file import parse_protocol
from tests.support.small_case import protocol_text, save_case

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
SCALE = Scale(50.0, 200.0)
SAME = {
    "V60 <= 5%": ["V60Gy(RBE) <= 5 %", "V60 Gy [RBE] ≤ 5", "V60GyE[%] < 5%", "V6000cGy(RBE) =< 5"],
    "Dmax <= 54": ["Dmax <= 54 CGE", "max dose < 54 Gy (RBE)", "Dmax[Gy(RBE)] <= 54 GyRBE"],
    "V20 <= 5 cc": ["V20Gy[cc] <= 5", "V20Gy[cc] <= 5.", "V20Gy[cm3] <= 5 ml"],
    "D95 >= 47.5": ["D95%[cGy] >= 4750", "D95 >= 95%", "D95[%] >= 95", "D95 ⩾ 47,5 Gy"],
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(save_case(tmp_path_factory.mktemp("grammar") / "case.mat"))


@pytest.fixture(scope="module")
def front(case):
    return compute_front(case, parse_protocol(f"prescription = 50\n{protocol_text()}"))


@pytest.mark.parametrize(("plain", "spelt"), [(k, own) for k, v in SAME.items() for own in v])
def test_spellings_of_one_goal(plain, spelt):
    assert parse_limit(spelt, SCALE) == parse_limit(plain, SCALE)


@pytest.mark.parametrize(
    ("goal", "cause"),
    [
        *((f"V47 >= {one}", "100%") for one in ("1", "1.0", "1,00", "1.", "01", "+1")),
        ("V20Gy[cc] <= 5%", "two units"),
        ("D95[cGy] >= 47 Gy", "two units"),
        ("Dmax <= 4.500 cGy", "Write 4500 or 4.5000"),
        ("Dmax[cGy] <= 4.500", "Write 4500 or 4.5000"),
        ("5 < V20 < 30", "expected a goal"),
        ("CI(50Gy) <= 1.2", "an index is a ratio"),
    ],
)
def test_what_has_two_meanings_is_refused(goal, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        parse_limit(goal, SCALE)


@pytest.mark.parametrize(
    ("typed", "ring"),
    [("5,20", None), ("2,5 mm", None), ("7,5", [7.5]), ('"5, 20"', [5, 20]), ("1;2 cm", [10, 20])],
)
def test_a_comma_between_distances(typed, ring):
    text = f"[regions.Ring]\nof = 'PTV'\nring = {typed}\n"
    if ring:
        assert list(parse_protocol(text).regions["Ring"].ring) == ring
    else:
        with pytest.raises(InputError, match=r"ambiguous. Write \[\d, \d+\] for two"):
            parse_protocol(text)


def test_other_lists_of_rising_numbers_read_the_same():
    for text, read in [
        ("constraint = { structure = 'B', falloff = { mm = 5,20, dose = 45,30 } }", parse_protocol),
        ("[uncertainty]\nscenarios = 'each'\nphases = 1,2", parse_protocol),
        ("[spots]\nenergy_mev = 70,90\nmu_per_weight = 1,2", parse_machine),
    ]:
        with pytest.raises(InputError, match="ambiguous"):
            read(text, "file")


@pytest.mark.parametrize("limit", ["2000 cGy", "20,0", "40%", "20 Gy(RBE)", "20 CGE"])
@pytest.mark.parametrize("figure", ["Near mean", "Back mean"])  # an objective, and another
def test_a_typed_bound_reads_as_the_protocol_does(front, figure, limit):
    typed, plain = (front.pick("50 %", [f"{figure} ≦ {own}"]) for own in (limit, 20))
    assert typed.r >= 0.5 and np.array_equal(typed.w, plain.w)


def test_flags_read_as_the_protocol_does(front, tmp_path):
    front.save(path := tmp_path / "front.mat")
    words = ["pick", str(path), "--out", str(tmp_path / "p.mat"), "--robustness"]
    assert CliRunner().invoke(main, [*words, "0,75"]).exit_code == 0
    assert load_plan(tmp_path / "p.mat").r == front.pick(0.75).r
    assert CliRunner().invoke(main, [*words, "0_1"]).exit_code == 2


@pytest.mark.parametrize(
    ("goal", "meant"),
    [
        ({"dose_volume": "V107 <= 2%"}, '53.5 Gy, write "V107%"'),
        ({"dose_volume": "D95 >= 95"}, '47.5 Gy, write "95%"'),
        ({"dose_volume": "V4500 >= 95%"}, '45 Gy, write "V4500cGy"'),
        ({"max": 5400}, '54 Gy, write "5400cGy"'),
        ({"min": 0.95}, 'you may mean "95%"'),
        ({"min": 2.5}, "that of all fractions"),
        ({"max": 75}, None),  # stereotactic
        ({"dose_volume": ["V107% <= 2%", "D95 >= 47.5"]}, None),
        ({"max_rms_deviation": {"threshold": 50, "dose": 1}}, None),
    ],
)
def test_a_goal_that_is_unlikely_beside_the_prescription_gets_a_note(case, goal, meant):
    with warnings.catch_warnings(record=True, action="always") as notes:
        Problem.of(case, Protocol(prescription=50, constraints=[{"structure": "PTV", **goal}]))
    assert [meant in str(note.message) for note in notes] == [True] * bool(meant)


def test_a_typed_bound_gets_that_note_too(front):
    with pytest.warns(InvRobWarning, match='write "V107%"'):
        front.pick(bounds="PTV V107 <= 2%")


@pytest.mark.parametrize(
    ("then", "now"),
    [
        ("V59 <= 1.0", "V59 <= 1%"),
        ("V59Gy[cc] <= 5%", "V59 <= 5%"),
        ("D5 >= 4.500 cGy", "D5 >= 0.045"),
    ],
)
def test_a_released_file_opens_with_what_its_goal_was_read_as(case, tmp_path, then, now):
    text = protocol_text(1) + f'dose_volume = "{now}"\n'
    (plan := optimize(case, parse_protocol(text))).save(path := tmp_path / "plan.mat")
    stored = {k: v for k, v in scipy.io.loadmat(path).items() if k[0] != "_"}
    old = {"formatVersion": 2.0, "protocol": stored["protocol"].item().replace(now, then)}
    scipy.io.savemat(path, stored | old)
    assert load_plan(path).goals() == plan.goals()


SHEET = """prescription = 50
constraint = [
    { rank = 1, structure = "Near", dose_volume = "D0.1cc <= 45 Gy" },
    { rank = 2, structure = "PTV", dose_volume = "V47.5 >= 95%" },
    { rank = 3, structure = "Back", max_mean = 26.5 },
]
[targets]
PTV = 50
[uncertainty]
setup_mm = 2.5
"""
MACHINE = """name = "Zürich"
mu_per_weight = 100.5
[segments]
min_gap_mm = 5.5
interdigitation = false
"""
CHANGES = [
    lambda text: text.replace("\n", "\r\n"),
    lambda text: re.sub(r"\b[a-z][a-z_]+(?= =|\])", lambda key: key[0].upper(), text),
    lambda text: re.sub(r"(\d)\.(5)", r"\1,\2", text),
    lambda text: text.replace("<=", "≤").replace(">=", "≥").replace("45 Gy", "4500 cGy(RBE)"),
    lambda text: re.sub(r'"([^"]*)"', "\u201c\\1\u201d", text),
    lambda text: text.replace(" = ", "\u00a0=\t").replace("false", "No"),
]


@pytest.mark.parametrize("seed", range(12))
def test_a_sheet_and_a_machine_read_the_same_however_they_are_saved(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "file.toml"

    def meaning(read, text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        own = read(path)
        return (own.bounds(), own.targets, own.uncertainty) if read is load_protocol else own

    for read, text in [(load_protocol, SHEET), (load_machine, MACHINE)]:
        changed = text
        for number in rng.permutation(len(CHANGES))[:4]:
            changed = CHANGES[number](changed)
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
        assert meaning(read, changed, encoding) == meaning(read, text)
