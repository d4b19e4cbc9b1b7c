"""The protocol as Python objects: what it accepts, what it refuses, and what it means."""

import math
import pickle
import random

import numpy as np
import pytest

from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import DoseVolume
from matrad_invrob.goals.measures import (
    Coldest,
    Hottest,
    Maximum,
    Mean,
    Minimum,
    Overdose,
    Underdose,
)
from matrad_invrob.protocol.file import load_protocol, parse_protocol
from matrad_invrob.protocol.model import (
    Beamlets,
    Clustering,
    Constraint,
    Objective,
    Protocol,
    Region,
    Uncertainty,
)


def bounds(**keys):
    return Protocol(constraints=[Constraint(structure="A", **keys)]).bounds()


def aim(**keys):
    return Protocol(objectives=[Objective(structure="A", **keys)]).aims()[0]


def test_defaults():
    protocol = Protocol()
    settings = protocol.grid, protocol.overlap, protocol.unreachable, protocol.quantity
    assert settings == ("ct", "shared", "error", "auto")
    assert protocol.aims() == protocol.bounds() == ()
    assert protocol.uncertainty.relative_for("A") == 0
    assert not protocol.clustering.enabled
    assert protocol.source == "protocol"
    with pytest.raises(ValueError, match="frozen"):
        protocol.grid = "dose"


def test_the_reference_protocols(shared):
    paths = [path for path in shared.glob("*/*.toml") if "shift_mm" not in path.read_text()]
    assert len(paths) >= 4
    for path in paths:
        protocol = load_protocol(path)
        assert parse_protocol(protocol.to_toml()) == protocol
    liver = load_protocol(shared / "cases" / "liver.toml")
    assert [(a.name, a.minimize) for a in liver.aims()] == [
        ("PTV mean", False),
        ("Skin mean", True),
    ]
    assert (liver.bounds()[4].label, liver.bounds()[4].place) == (
        "Kidney-PTV mean <= 10 Gy",
        "liver.toml, constraint 3",
    )
    assert liver.regions["Liver-CTV"] == Region(of=["Liver"], without=["CTV"])


@pytest.mark.parametrize(
    ("keys", "measure", "upper", "dose"),
    [
        ({"min": 40}, Minimum(), False, 40),
        ({"max": "4550 cGy"}, Maximum(), True, 45.5),
        ({"min_mean": np.float32(3)}, Mean(), False, 3),
        ({"max_mean": "2,5 Gy"}, Mean(), True, 2.5),
        ({"max_overdose": {"threshold": 20, "dose": 1}}, Overdose(20), True, 1),
        ({"max_underdose": {"threshold": 50, "dose": 2}}, Underdose(50), True, 2),
        ({"max_hottest": {"volume": 2, "dose": 52}}, Hottest(2), True, 52),
        ({"min_coldest": {"volume": "5 %", "dose": 57}}, Coldest(5), False, 57),
        ({"dose_volume": "D95 >= 57"}, Coldest(5), False, 57),
        ({"dose_volume": "V57>95%"}, Coldest(5), False, 57),
        ({"dvh": "D2% < 52 Gy"}, Hottest(2), True, 52),
        ({"dvh": "V20Gy ≤ 30 %"}, Hottest(30), True, 20),
        ({"dvh": "v_2000cGy <= 30"}, Hottest(30), True, 20),
        ({"dvh": "D0.5% <= 52"}, Hottest(0.5), True, 52),
        ({"dvh": "D0 <= 52"}, Maximum(), True, 52),
        ({"dvh": "V52 <= 0%"}, Maximum(), True, 52),
        ({"dvh": "D100 >= 40"}, Minimum(), False, 40),
        ({"dvh": "V40 >= 100%"}, Minimum(), False, 40),
        ({"dvh": "D100 <= 40"}, Mean(), True, 40),
        ({"dvh": "Dmean <= 26 Gy"}, Mean(), True, 26),
    ],
)
def test_bounds(keys, measure, upper, dose):
    (bound,) = bounds(**keys, tail_means=True)
    assert (bound.measure, bound.upper, bound.dose) == (measure, upper, dose)


def test_a_bound_remembers_how_it_was_written():
    first, second = bounds(dose_volume=["V20 <= 30%", "D95 >= 5"], delta="0.5 Gy")
    assert (first.dose_volume, first.label) == (DoseVolume("V", 20, 30), "A V20 <= 30 %")
    assert (second.dose_volume, second.delta) == (DoseVolume("D", 95, 5), 0.5)
    assert bounds(max=1, nominal=True)[0].nominal


def test_what_binds_nothing_gives_no_bound():
    assert bounds(min=-math.inf, max=math.inf, dose_volume=["V20 <= 100%", "V20 >= 0%"]) == ()


def test_a_conflict_is_not_an_input_error():
    assert [bound.dose for bound in bounds(min=60, max=50)] == [60, 50]


@pytest.mark.parametrize(
    ("keys", "measure", "minimize"),
    [
        ({"minimize": "Max"}, Maximum(), True),
        ({"maximise": "min"}, Minimum(), False),
        ({"minimize": "overdose", "threshold": 0}, Overdose(0), True),
        ({"minimize": "underdose", "threshold": 60}, Underdose(60), True),
        ({"minimize": "hottest", "volume": 10}, Hottest(10), True),
        ({"maximize": "coldest", "volume": 10}, Coldest(10), False),
        ({"minimize": "D2"}, Hottest(2), True),
        ({"maximize": "D95%"}, Coldest(5), False),
        ({"minimize": "V20"}, Overdose(20), True),
        ({"maximize": "V57 Gy"}, Underdose(57), True),
    ],
)
def test_aims(keys, measure, minimize):
    assert (aim(**keys).goals[0].measure, aim(**keys).minimize) == (measure, minimize)


def test_aims_have_distinct_names():
    mean = Objective(structure="A", minimize="mean")
    named = Objective(structure="B", minimize="max", name="a mean")
    names = [aim.name for aim in Protocol(objectives=[mean, mean, named]).aims()]
    assert names == ["A mean (1)", "A mean (2)", "a mean"]


MEAN = {"structure": "A", "minimize": "mean"}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bounds(max=math.nan), "max: expected a dose"),
        (lambda: bounds(max=True), "expected a dose"),
        (lambda: bounds(max=10**400), "too large"),
        (lambda: bounds(max="40 mm"), '"40 mm"'),
        (lambda: bounds(max="4,000 cGy"), "Write 4000 or 4.000"),
        (lambda: bounds(min=math.inf), "no dose can meet"),
        (lambda: bounds(), "no bound is given"),
        (lambda: bounds(max=1, delta=-1), "delta: expected a finite dose"),
        (lambda: bounds(max=1, delta=1, nominal=True), "nominal bound has no uncertainty"),
        (lambda: bounds(max_maen=1), 'Did you mean "max_mean"'),
        (lambda: bounds(max=1, Max=2), "repeats"),
        (lambda: bounds(max_hottest={"dose": 5}), 'max_hottest: the key "volume" is missing'),
        (lambda: bounds(max_hottest=5), "expected a table"),
        (lambda: bounds(dvh="V20 <= 0.3"), 'ambiguous. Write "30%"'),
        (lambda: bounds(dvh="V57 >= 1"), "ambiguous"),
        (lambda: bounds(dvh="D-1cc <= 45"), "expected a goal"),
        (lambda: bounds(dvh="V20 = 700 cm3"), "which side"),
        (lambda: bounds(dvh="V95% >= 98%"), "needs a prescription"),
        (lambda: bounds(dvh="D120 >= 5"), "from 0 to 100"),
        (lambda: bounds(dvh="D95 = 57"), "expected a goal such as"),
        (lambda: bounds(dvh="Dmax >= 57"), "not convex"),
        (lambda: aim(maximize="max"), "not convex"),
        (lambda: aim(minimize="coldest", volume=5), "not convex"),
        (lambda: aim(minimize="maen"), 'Did you mean "mean"'),
        (lambda: aim(minimize="mean", maximize="mean"), "give one of"),
        (lambda: aim(minimize="overdose"), 'needs the key "threshold"'),
        (lambda: aim(minimize="mean", volume=5), '"volume" is only for'),
        (lambda: Protocol(objectives=[MEAN] * 9), "at most 8"),
        (lambda: Protocol(objectives=[MEAN | {"name": "x"}] * 2), "objective 2: the name"),
        (lambda: Protocol(objectives=[MEAN, {"minimize": "max"}]), "objective 2: the key"),
        (lambda: Protocol(version=2, novelty=1), "newer than this program"),
        (lambda: Protocol(grid="dos"), 'Did you mean "dose"'),
        (lambda: Protocol(regions={"X": {"of": "Y"}, "Y": {"of": "A", "without": "X"}}), "itself"),
        (lambda: Region(of=[]), '"of" is missing'),
        (lambda: Region(of=[3]), "a name in quotes"),
        (lambda: Uncertainty(relative=2), 'write "2 %"'),
        (lambda: Uncertainty(relative={"A": -0.1}), "A: expected a fraction"),
        (lambda: Uncertainty(lower="L"), "both"),
        (lambda: Uncertainty(lower="L", upper="U", scenarios="each"), "not both"),
        (lambda: Beamlets(max_weight=0), "above 0"),
        (lambda: Clustering(share=0.1, count=5), "not both"),
        (lambda: Clustering(structures={"A": {"count": 2.5}}), "A, count: expected a whole"),
    ],
)
def test_invalid_values(build, message):
    with pytest.raises(InputError, match=message) as caught:
        build()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_relative_by_structure():
    both = Uncertainty(relative="2 %", relative_by_structure={"A": 0.05}, scenarios="Each")
    assert (both.relative_for("A"), both.relative_for("B"), both.scenarios) == (0.05, 0.02, "each")
    table = Uncertainty(relative={"A": 0.05})
    assert (table.relative_for("A"), table.relative_for("B")) == (0.05, 0)


def test_cluster_counts():
    assert [Clustering().count_for("A", n) for n in (1, 500, 10**6)] == [1, 50, 1000]
    given = Clustering(share="50 %", structures={"A": {"count": 20}})
    assert [given.count_for(*at) for at in [("A", 5), ("A", 90), ("B", 9000)]] == [5, 20, 4500]
    assert parse_protocol("[clustering]").clustering.enabled


def test_names_are_matched_to_the_case():
    protocol = Protocol(
        uncertainty=Uncertainty(relative={"RING": 0.1}),
        clustering=Clustering(structures={"ptv": {"count": 2}}),
        regions={"Ring": Region(of=["ru\u0308cken"], without=[" ptv "])},
        objectives=[Objective(structure="ring", minimize="mean")],
        constraints=[Constraint(structure="skin", max=1)],
    ).resolved(["PTV ", "Rücken", "Skin", "skin"])
    assert protocol.regions["Ring"] == Region(of=["Rücken"], without=["PTV "])
    assert (protocol.aims()[0].structure, protocol.bounds()[0].structure) == ("Ring", "skin")
    assert protocol.uncertainty.relative_for("Ring") == 0.1
    assert protocol.clustering.count_for("PTV ", 100) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'constraint = {structure = "Kidny_R", max = 1}',
            'p.toml, constraint 1: no structure "Kidny_R". Did you mean "Kidney_R"?',
        ),
        ('constraint = {structure = "SKIN", max = 1}', 'could be "Skin" or "skin"'),
        ('constraint = {structure = "Twin", max = 1}', "2 structures are called"),
        ('regions.Skin = {of = "Kidney_R"}', "already has a structure"),
        ('regions.X = {of = "x"}', "part of itself"),
        ("uncertainty.relative = {Kidney_R = 0.1, kidney_r = 0.2}", "given twice"),
    ],
)
def test_names_that_cannot_be_matched(text, message):
    with pytest.raises(InputError) as caught:
        parse_protocol(text, "p.toml").resolved(["Kidney_R", "Skin", "skin", "Twin", "Twin"])
    assert message in str(caught.value)


@pytest.mark.parametrize("seed", range(30))
def test_any_protocol_survives_toml_and_pickle(seed):
    rng = random.Random(seed)
    pieces = [*"\"'\\#=,.[]{}\n\r\t\0 ü“”\u00a0\u2028\ufeff", '"""', "[[Objective]]", "\n```\n"]

    def name(stem):
        return stem + "".join(rng.choices(pieces, k=6))

    protocol = Protocol(
        grid=rng.choice(["ct", "dose"]),
        uncertainty=Uncertainty(relative=rng.random(), relative_by_structure={name("a"): 1e-7}),
        beamlets=Beamlets(max_weight=rng.choice([None, math.inf, 2])),
        regions={name("r"): Region(of=[name("a"), name("b")])},
        clustering=Clustering(enabled=rng.random() < 0.5, seed=rng.randrange(2)),
        objectives=[Objective(structure=name("a"), minimize="hottest", volume=f"{rng.random()}%")],
        constraints=[
            Constraint(structure=name("a"), min=-math.inf, dose_volume="V20 ≤ 30%"),
            Constraint(structure=name("b"), max_overdose={"threshold": 0, "dose": rng.random()}),
        ],
    )
    assert parse_protocol(protocol.to_toml()) == protocol == pickle.loads(pickle.dumps(protocol))
