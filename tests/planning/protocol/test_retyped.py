"""One protocol with all the newer spellings, typed and saved in other ways; and odd goals."""

import contextlib
import random
import re
import warnings

import numpy as np
import pytest

from matrad_invrob import Protocol, load_case, load_protocol
from matrad_invrob.errors import InputError, InvRobError, InvRobWarning
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.file import parse_protocol
from matrad_invrob.study.plans.wishes import wishes_of
from tests.support.small_case import protocol_text, save_case

TEXT = """\
prescription = "60 Gy"
tradeoff_limit = 30
[uncertainty]
shift_mm = ["2.5 mm", 2.5, "0.1 cm"]
relative = "1.5 %"
[regions]
Rind = { of = ["PTV"], ring = [5, "15 mm"], within = ["Body"] }
Grown = { of = ["PTV"], grow = "7.5 mm", without = ["Near"] }
[[objective]]
sum = [
  { structure = "PTV", minimize = "rms_deviation", threshold = "60 Gy", penalty = 800 },
  {structure = "Near", minimize = "eud_distance", threshold = 0, exponent = 3, robustness = "OWC" },
]
[[objective]]
structure = "Rind"
minimize = "D0.5cc"
[[constraint]]
structure = "PTV"
dose_volume = ["V95% >= 98%", "D0.03cc <= 107%", "Dmedian >= 58.5 Gy", "Dmax(1 cc) <= 6300 cGy"]
[[constraint]]
structure = "Grown"
dose_volume = ["V20Gy[cc] <= 1.5", "CV15Gy >= 0.7 cc"]
max_eud = { exponent = 8, dose = 40.5 }
tail_means = true
"""
CHANGES = {
    "lower case": str.lower,
    "upper case": str.upper,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "single quotes": lambda text: text.replace('"', "'"),
    "curly quotes": lambda text: re.sub(r'"(.*?)"', "\u201c\\1\u201d", text),
    "no spaces": lambda text: text.replace(" ", ""),
    "more spaces": lambda text: text.replace(" ", " \t "),
    "spaces in quotes": lambda text: re.sub(r'"(.*?)"', r'" \1 "', text),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "narrow spaces": lambda text: text.replace(" ", "\u202f"),
    "decimal commas": lambda text: re.sub(r'".*?"', lambda m: m[0].replace(".", ","), text),
    "signs": lambda text: text.replace("<=", "\u2264").replace(">=", "\u2265"),
}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(save_case(tmp_path_factory.mktemp("case") / "case.mat"))


def meaning(case, protocol):
    with warnings.catch_warnings(action="ignore", category=InvRobWarning):
        problem = Problem.of(case, protocol)
    goals = [
        (
            g.measure,
            g.upper,
            g.penalty,
            g.mode,
            vars(g).get("dose"),
            problem.regions.of(g).tolist(),
        )
        for g in problem.goals
    ]
    return goals, protocol.uncertainty, protocol.tradeoff_limit


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("change", CHANGES)
def test_it_reads_the_same(case, tmp_path, change, encoding):
    (tmp_path / "p.toml").write_bytes(CHANGES[change](TEXT).encode(encoding))
    assert meaning(case, load_protocol(tmp_path / "p.toml")) == meaning(case, parse_protocol(TEXT))


@pytest.mark.filterwarnings("error", "ignore::matrad_invrob.errors.InvRobWarning")
def test_a_goal_with_extreme_numbers_is_read_or_refused(case):
    rng, base = random.Random(0), Problem.of(case, parse_protocol(protocol_text()))
    numbers = ["0", "1", "100", "1e-300", "1e308", "1e999", "99.9999999999", "0,5", "-1", "50"]

    def amount():
        return rng.choice(numbers) + rng.choice(["", "%", " Gy", "cGy", "cc"])

    figures = ["D", "V", "CV", "DC", "hottest ", "eud ", "overdose above "]
    goals = [
        rng.choice(figures) + amount() + rng.choice(["<=", ">="]) + amount() for _ in range(400)
    ]
    values = []
    for goal in ["hottest 50%<=1e308cGy", *goals]:
        with contextlib.suppress(InvRobError):
            protocol = Protocol(constraints=wishes_of(base, f"Back {goal}").constraints)
            values.append(Problem.of(case, protocol).program.violation(Products(np.ones(25)), 0.5))
    assert len(values) > 10 and not np.isnan(values).any()


def test_an_endless_goal_is_refused_at_once(case):
    endless = "D1" + " " * 10**6 + "x <= 3"
    with pytest.raises(InputError, match="too long"):
        Protocol(constraints=[{"structure": "PTV", "dose_volume": endless}])
    with pytest.raises(InputError, match="too long"):
        Protocol(objectives=[{"structure": "PTV", "minimize": endless}])
    with pytest.raises(InputError, match="too long"):
        wishes_of(Problem.of(case, parse_protocol(protocol_text())), endless)
