"""Protocols from the goals in cst, and drafts to edit."""

import itertools
import math
import random
import warnings

import numpy as np
import pytest

from matrad_invrob.errors import InputError
from matrad_invrob.goals.measures import (
    Hottest,
    Mean,
    Overdose,
    Underdose,
)
from matrad_invrob.matrad.goals.draft import draft_protocol
from matrad_invrob.matrad.goals.stand_ins import protocol_from_cst
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.patient.case import StoredGoal, Structure
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.protocol.model import Protocol

_starts = itertools.count(step=10)


def goal(kind, *parameters, **more):
    package = "DoseConstraints" if kind.startswith("MinMax") else "DoseObjectives"
    return StoredGoal(f"{package}.matRad_{kind}", parameters, **more)


def organ(name, *goals, kind="OAR", priority=3, voxels=None):
    voxels = next(_starts) + np.arange(10) if voxels is None else voxels
    return Structure(name, voxels, kind, priority, goals=goals)


def target(name, *goals, priority=1, voxels=None):
    return organ(name, *goals, kind="TARGET", priority=priority, voxels=voxels)


def converted(*structures, settings=None):
    """The protocol, and everything that the user was told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        protocol = protocol_from_cst(structures, settings)
    protocol = protocol.resolved(structure.name for structure in structures)
    return protocol, "\n".join(str(warning.message) for warning in caught)


def labels(protocol):
    return [bound.label for bound in protocol.bounds()]


@pytest.mark.parametrize(
    ("stored", "expected", "note"),
    [
        (goal("MinMaxDose", 40, 50.5, 1), ["A min >= 40 Gy", "A max <= 50.5 Gy"], None),
        (goal("MinMaxDose", 0, 45), ["A max <= 45 Gy"], None),
        (goal("MinMaxMeanDose", 10, math.inf), ["A mean >= 10 Gy"], None),
        (goal("MinMaxEUD", 1, 0, 26), ["A mean <= 26 Gy"], None),
        (goal("MinMaxDVH", 20, 0, 30), ["A V20 <= 30 %"], None),
        (goal("MinMaxDVH", 57, 95, 100), ["A V57 >= 95 %"], None),
        (goal("MinMaxDVH", 57, 0.5, 1), ["A V57 >= 0.5 %", "A V57 <= 1 %"], None),
        (goal("MinMaxEUD", 5, 10, 30), ["A max <= 30 Gy", "A mean >= 10 Gy"], "stricter"),
        (goal("MinMaxEUD", -9, 50, 70), ["A min >= 50 Gy", "A mean <= 70 Gy"], "stricter"),
    ],
)
def test_constraints(stored, expected, note):
    protocol, told = converted(organ("A", stored))
    assert labels(protocol) == expected
    assert note in told if note else "A:" not in told
    assert (protocol.overlap, protocol.unreachable) == ("priority", "error")
    assert protocol.uncertainty.relative == 0.02
    assert "2 %" in told


@pytest.mark.parametrize(
    ("make", "stored", "measure", "minimize"),
    [
        (organ, goal("SquaredOverdosing", 25), Overdose(25), True),
        (organ, goal("SquaredOverdosing", 0), Mean(), True),
        (organ, goal("SquaredDeviation", 10), Mean(), True),
        (organ, goal("MaxDVH", 30, 20), Overdose(30), True),
        (organ, goal("MeanDose", 5, 2), Mean(), True),
        (organ, goal("EUD", 0, 4), Hottest(25), True),
        (target, goal("SquaredDeviation", 60), Mean(), False),
        (target, goal("EUD", 60, -10), Mean(), False),
        (target, goal("SquaredUnderdosing", 60), Underdose(60), True),
        (target, goal("MinDVH", 57, 95), Underdose(57), True),
    ],
)
def test_each_stand_in_is_told(make, stored, measure, minimize):
    protocol, told = converted(make("A", stored))
    assert [(aim.goals[0].measure, aim.minimize) for aim in protocol.aims()] == [
        (measure, minimize)
    ]
    assert f"A: {stored.class_name.partition('_')[2]}(" in told


def test_a_prescription_gives_bounds():
    protocol, told = converted(target("PTV", goal("SquaredDeviation", 60)))
    assert labels(protocol) == ["PTV D90 >= 54 Gy", "PTV D2 <= 66 Gy"]
    assert "prescription of 60 Gy" in told
    assert protocol.unreachable == "ignore"


def test_only_the_free_side_is_proposed():
    deviation = goal("SquaredDeviation", 45)
    protocol, told = converted(target("T", deviation, goal("MinMaxDose", 40, 50)))
    assert labels(protocol) == ["T min >= 40 Gy", "T max <= 50 Gy"]
    assert "prescription" not in told
    protocol, _ = converted(target("T", deviation, goal("MinMaxDose", 0, 100)))
    assert labels(protocol) == ["T max <= 100 Gy", "T D90 >= 40.5 Gy"]
    assert protocol.aims()[0].goals[0].measure == Underdose(45)


@pytest.mark.parametrize("priority", [1, 2])
def test_proposals_for_a_boost_admit_a_realistic_dose(priority):
    dose = np.concatenate([[10.0], np.full(79, 72.0), np.linspace(69, 52, 20)])  # one voxel is air
    boost = target("Boost", goal("SquaredDeviation", 70), voxels=np.arange(80))
    outer = target("Outer", goal("SquaredDeviation", 54), voxels=np.arange(100), priority=priority)
    protocol, _ = converted(boost, outer)
    doses = {"Boost": dose[:80], "Outer": dose if priority == 1 else dose[80:]}
    assert {(b.structure, b.upper) for b in protocol.bounds()} == set(
        itertools.product(doses, [True, False])
    )
    for bound in protocol.bounds():
        assert (bound.measure.of(doses[bound.structure]) <= bound.dose) == bound.upper
    assert [aim.name for aim in protocol.aims()] == ["Boost mean", "Outer underdose below 54 Gy"]


def test_nothing_is_dropped_silently():
    ptv = target("PTV", goal("SquaredDeviation", 60, robustness="COWC", penalty=5))
    protocol, told = converted(
        ptv,
        target("CTV", goal("SquaredDeviation", 60), priority=2, voxels=ptv.voxels[:3]),
        organ("A", StoredGoal("OmegaObjectives.matRad_TotalVariance", ())),
        organ("B", goal("SquaredOverdosing", 5, penalty=0), goal("MinMaxDose", 0, math.inf)),
        organ("C", goal("MeanDose", penalty=1)),
    )
    assert [aim.name for aim in protocol.aims()] == ["PTV mean", "C mean"]
    for note in (
        "COWC",
        "CTV: no voxel of its own",
        "TotalVariance",
        "penalty 0",
        "every dose",
        "penalties",
    ):
        assert note in told


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (StoredGoal("", (), undecoded="Save it with struct()."), r'"A".*Save it with struct'),
        (
            StoredGoal("DoseConstraints.matRad_DoseConstraintFromObjective", (1, 0)),
            "no linear form",
        ),
        (goal("MinMaxDose", math.nan, 50), "minimum of MinMaxDose"),
        (goal("SquaredDeviation"), "dose of SquaredDeviation"),
        (goal("SquaredDeviation", "high"), "not a number"),
        (goal("MinMaxDVH", 20, 120, 100), "0 to 100"),
    ],
)
def test_goals_that_cannot_be_used_are_refused_but_drafted(stored, message):
    with pytest.raises(InputError, match=message):
        converted(organ("A", stored))
    assert 'Not carried over: cst, "A"' in draft_protocol([organ("A", stored)], "a.mat")


def test_no_goals():
    with pytest.raises(InputError, match="--draft"):
        converted(organ("A"))


def test_settings_win_over_the_defaults():
    ptv = target("PTV", goal("SquaredDeviation", 60))
    settings = Protocol(grid="dose", overlap="shared", uncertainty={"scenarios": "each"})
    protocol, told = converted(ptv, settings=settings)
    assert (protocol.grid, protocol.overlap, len(protocol.aims())) == ("dose", "shared", 1)
    assert protocol.uncertainty == settings.uncertainty
    assert "2 %" not in told
    assert converted(ptv, settings=Protocol(grid="dose"))[0].overlap == "priority"
    complete = Protocol(constraints={"structure": "PTV", "max": 1})
    assert converted(ptv, settings=complete) == (complete, "")


def test_the_sixteen_objectives_of_the_liver_become_three(shared):
    protocol, told = converted(*load_case(shared / "cases" / "liver.mat").structures)
    assert [aim.structure for aim in protocol.aims()] == ["Targets", "Organs", "Skin"]
    assert protocol.regions["Targets"].of == ("GTV", "CTV", "PTV")
    assert "many objectives takes long" in told


@pytest.mark.parametrize("seed", range(25))
def test_any_cst_gives_a_bounded_protocol_and_a_draft_of_its_goals(seed):
    rng = random.Random(seed)
    kinds = ["SquaredDeviation", "SquaredOverdosing", "SquaredUnderdosing", "MaxDVH", "EUD"]
    names = ["Organs", 'a"\n[[constraint]]\n', "b\\ #'\r\x1b\u2028", *map(str, range(20))]

    def goals():
        doses = rng.choices([0, 20, 50, 60, 70], k=rng.randint(1, 2))
        return [goal(rng.choice(kinds), dose, 3, penalty=rng.randint(1, 5)) for dose in doses]

    structures = [
        rng.choice([organ, organ, target])(name, *goals(), priority=rng.randint(1, 3))
        for name in names[: rng.randint(1, len(names))]
    ]
    protocol, told = converted(*structures)
    drafted = parse_protocol(draft_protocol(structures, "a\nb.mat"))
    penalties = [(own.structure, own.penalty) for aim in drafted.aims() for own in aim.goals]
    assert sorted(penalties) == sorted((s.name, own.penalty) for s in structures for own in s.goals)
    assert len(drafted.aims()) <= 3

    def members(aim):
        region = protocol.regions.get(aim.structure)
        return region.of if region else (aim.structure,)

    capped = {bound.structure for bound in protocol.bounds() if bound.upper}
    assert all(capped >= set(members(aim)) for aim in protocol.aims() if not aim.minimize)
    served = {name for aim in protocol.aims() for name in members(aim)}
    left_out = " ".join(line for line in told.split("\n") if line.endswith("left out."))
    assert all(s.name in served or s.name.split("\n")[-1] in left_out for s in structures)


def test_a_draft_without_goals_has_examples_to_uncomment():
    structures = [target('P"T\nV'), organ("Rücken")]
    draft = draft_protocol(structures, "case.mat")
    assert parse_protocol(draft).aims() == parse_protocol(draft).bounds() == ()
    starts = ("# [[", "# structure =", "# m", "# threshold", "# penalty", "# scenarios")
    lines = [line[2:] if line.startswith(starts) else line for line in draft.split("\n")]
    protocol = parse_protocol("\n".join(lines)).resolved(s.name for s in structures)
    assert [aim.structure for aim in protocol.aims()] == ['P"T\nV', "Rücken"]
    assert len(protocol.bounds()) == 3
    assert parse_protocol(draft_protocol([], "")).uncertainty.relative == 0.02
