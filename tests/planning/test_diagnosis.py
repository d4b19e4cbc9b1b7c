"""What the user is told when bounds cannot be met."""

import re
from dataclasses import replace

import numpy as np
import pytest

from matrad_invrob import InfeasibleError, InvRobWarning, Protocol, Structure, compute_front
from tests.support.oracle import BOUNDS, Oracle, protocol, random_case, settings

INNOCENT = [{"structure": "Back", "max": 90}, {"structure": "Left", "max_mean": 80}]


def refusal(case, data):
    with pytest.raises(InfeasibleError) as error:
        compute_front(case, Protocol(**data))
    return str(error.value)


@pytest.mark.parametrize("seed", range(4))
def test_a_conflict_names_its_bounds_alone_and_the_least_loosening(seed):
    case = random_case(seed, coarse=seed % 2 == 1)
    guilty = [{"structure": "Target", "min": 40}, {"structure": "Right", "max": 6}]
    data = settings([{"structure": "Left", "minimize": "mean"}], guilty)
    innocent = [{"structure": "Back", "max": 900}, {"structure": "Left", "max_mean": 800}]
    message = refusal(case, {**data, "constraints": [*innocent, *guilty]})
    conflict, way_out = message.split("In the way:")
    assert re.findall(r"^  (\w+) ", conflict, re.M) == ["Target", "Right"]
    assert re.findall(r"^  (\w+) ", way_out, re.M) in (["Target"], ["Right"])
    assert re.search(r"Target min >= 40 Gy, \d+ of its 18 voxels \(protocol, constraint 3", message)
    stated = float(re.search(r"mends it is (\S+) Gy", message)[1])
    assert 1 <= stated / Oracle(case, data).loosening(0.0) <= 1.02


def test_two_conflicts_are_told_one_at_a_time_with_the_loosening_for_all():
    bounds = [
        {"structure": "Left", "min_mean": 30, "max_mean": 20},
        {"structure": "Right", "min_mean": 30, "max_mean": 26},
    ]
    message = refusal(random_case(0), settings([{"structure": "Back", "minimize": "mean"}], bounds))
    assert "Right" not in message.split("In the way:")[0] and message.count("loosen its") == 2
    assert re.search(r"other bounds conflict too.* mends everything is 5(\.0\d)? Gy", message)


def test_the_weight_bound_is_named_when_it_is_the_cause():
    assert "max_weight" in refusal(random_case(0), settings(beamlets={"max_weight": 0.2}))


def test_the_bounds_that_stop_r_are_named():
    with pytest.warns(InvRobWarning, match="largest feasible r is 0.") as notes:
        compute_front(random_case(0), protocol(2, [*INNOCENT, *BOUNDS], {"relative": 0.3}))
    (note,) = (str(own.message) for own in notes if "largest feasible" in str(own.message))
    assert re.findall(r"^  (\w+) ", note, re.M) == ["Target", "Body"]


def test_equal_bounds_on_shared_voxels_leave_only_r_zero():
    case = random_case(0)
    organ = Structure("Organ", np.r_[0, case.structures[0].voxels[:2]])
    case = replace(case, structures=(*case.structures, organ))
    data = settings(
        2, [{"structure": "Organ", "max": 40}, BOUNDS[0], {"structure": "Body", "max": 99}]
    )
    with pytest.warns(InvRobWarning, match="(?s)No r above 0.*same 2 voxels of Target and Organ"):
        front = compute_front(case, Protocol(**data))
    Oracle(case, data).assert_valid(front)
    assert not front.r.any()
    assert front.gap <= 0.04
