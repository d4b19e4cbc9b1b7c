"""Advice in an error works when it is followed."""

import re

import pytest

from matrad_invrob import InputError, Protocol, compute_front, optimize
from tests.planning.test_curved_goals import DEVIATION, LEFT, WIDE
from tests.support.oracle import BOUNDS, OBJECTIVES, random_case, settings

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")
CASE = random_case(0, shifts=(0.2,))
LIMITED = {"beamlets": {"max_weight": 30}}
VOLUME = [*BOUNDS, {"structure": "Left", "dose_volume": "D50 <= 40"}]
EACH = {"scenarios": "each"}
SOLVERS = "interior|highs|clarabel"


def advice(run, data, options):
    """Each change of protocol or of options that the error names."""
    with pytest.raises(InputError) as caught:
        run(CASE, Protocol(**data), **options)
    text = str(caught.value).partition(". ")[2] or str(caught.value)
    for name in re.findall(f'"({SOLVERS})"', text):
        yield data, options | {"solver": name}
    if '"exact"' in text:
        yield data, options | {"method": "exact"}
    if '"hull"' in text:
        yield data | {"uncertainty": {"scenarios": "hull"}}, options
    if "tail_means" in text:
        yield data | {"tail_means": True}, options
    if "Leave it out" in text:
        yield data | {"tradeoff_limit": None}, options
    if "max_weight" in text:
        yield data | LIMITED, options
    if 'unreachable = "ignore"' in text:
        yield data | {"unreachable": "ignore"}, options


@pytest.mark.parametrize(
    ("run", "data", "options", "count"),
    [
        (optimize, settings([DEVIATION, LEFT], WIDE), {"solver": "highs"}, 2),
        (compute_front, settings([DEVIATION, LEFT], WIDE), {"solver": "highs"}, 2),
        (compute_front, settings([DEVIATION, LEFT], WIDE, **LIMITED), {"method": "sdp"}, 1),
        (compute_front, settings(2, VOLUME, EACH, **LIMITED), {"method": "sdp"}, 2),
        (
            compute_front,
            settings(2, VOLUME, EACH, tail_means=True, **LIMITED),
            {"method": "sdp"},
            2,
        ),
        (compute_front, settings(2, tradeoff_limit=5, **LIMITED), {"method": "sdp"}, 2),
        (compute_front, settings(OBJECTIVES[1:2], BOUNDS[:1]), {"method": "sdp"}, 1),
    ],
)
def test_each_way_out_leads_to_a_plan(run, data, options, count):
    ways = list(advice(run, data, options | {"tolerance": 0.1}))
    assert len(ways) == count
    for changed, given in ways:
        assert run(CASE, Protocol(**changed), **given).w.max() > 0
