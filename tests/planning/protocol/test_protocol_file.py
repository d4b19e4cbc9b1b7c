"""Protocol files as editors save them and as people type them."""

import codecs
import json
import random
import re

import pytest

from matrad_invrob.errors import InputError, InvRobWarning
from matrad_invrob.protocol.file import load_protocol, parse_protocol
from matrad_invrob.protocol.model import (
    Constraint,
    Objective,
    Protocol,
    Region,
    Uncertainty,
)
from tests.support import ROOT

TEXT = """\
# Rückenmark: it's "serial"
grid = "dose"
[uncertainty]
relative = 0.02
[regions]
"Rücken-PTV" = { of = ["Rücken"], without = ["PTV"] }
[[objective]]
structure = "PTV"
maximize = "mean"
[[constraint]]
structure = "PTV"
min = 40.5
max_hottest = { volume = 2, dose = 50.5 }
[[constraint]]
structure = "Rücken"
max_mean = 20
dose_volume = "V20 <= 30%"
nominal = true
"""
EXPECTED = Protocol(
    grid="dose",
    uncertainty=Uncertainty(relative=0.02),
    regions={"Rücken-PTV": Region(of=["Rücken"], without=["PTV"])},
    objectives=[Objective(structure="PTV", maximize="mean")],
    constraints=[
        Constraint(structure="PTV", min=40.5, max_hottest={"volume": 2, "dose": 50.5}),
        Constraint(structure="Rücken", max_mean=20, dose_volume=["V20 <= 30%"], nominal=True),
    ],
)


@pytest.fixture
def load(tmp_path):
    def load(content, name="p.toml"):
        (tmp_path / name).write_bytes(content)
        return load_protocol(tmp_path / name)

    return load


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends(load, encoding, newline):
    assert load(TEXT.replace("\n", newline).encode(encoding)) == EXPECTED


@pytest.mark.filterwarnings("error")
def test_a_code_page_is_named_only_where_it_matters(load):
    with pytest.warns(InvRobWarning, match='cp1252, which gives "Rücken"'):
        assert load(TEXT.encode("cp1252")) == EXPECTED
    assert load('grid = "dose"  # 5 mm³'.encode("cp1252")).grid == "dose"
    with pytest.warns(InvRobWarning):
        assert load(TEXT.encode() + "# 5 mm³".encode("cp1252")) == EXPECTED


@pytest.mark.parametrize(
    ("written", "typed"),
    [
        ('grid = "dose"', 'Grid = "Dose"'),
        ('grid = "dose"', "grid = dose  # no quotes"),
        ('grid = "dose"', "grid\u00a0=\u00a0\u201cdose\u201d\u200b"),
        ('grid = "dose"', 'grid = "dose\u201d'),
        ('["Rücken"]', "[\u201eRücken\u201c]"),
        ('["PTV"]', "\u2018PTV\u2019"),
        ('"Rücken-PTV" =', "Rücken-PTV ="),
        ("[uncertainty]", "[ UNCERTAINTY ]"),
        ("[regions]", "[region]"),
        ("[[objective]]", "[objective]"),
        ("[[constraint]]", "[[Constraints]]"),
        ("[[constraint]]", "[constraint]"),
        ("maximize", "Maximise"),
        ("max_mean", "maxMean"),
        ("max_mean", "max mean"),
        ("0.02", '"2 %"'),
        ("0.02", "2%"),
        ("0.02", "0,020"),
        ("0.02", ".02"),
        ("40.5", '"40.5 Gy"'),
        ("40.5", "40,5 Gy  # comment"),
        ("40.5", "4050 cGy"),
        ("volume = 2, dose = 50.5", "Volume = 2 %, Dose = 50,5Gy"),
        (
            "max_hottest = { volume = 2, dose = 50.5 }",
            "[Constraint.max_hottest]\nvolume=2\ndose=50.5",
        ),
        ('"V20 <= 30%"', "V20 <= 30%"),
        ("true", "True"),
        ("true", "1"),
        ("# Rü", "```toml\n# Rü"),
    ],
)
def test_slips_with_one_meaning(written, typed):
    assert written in TEXT
    assert parse_protocol(TEXT.replace(written, typed, 1)) == EXPECTED
    assert parse_protocol(TEXT.replace(written, typed)) == EXPECTED


@pytest.mark.parametrize(
    ("written", "typed", "message"),
    [
        ("[uncertainty]", "[uncertanty]", 'unknown key "uncertanty". Did you mean "uncertainty"?'),
        ("max_mean", "max_men", 'p.toml, constraint 2: unknown key "max_men". Did you mean'),
        ("min = 40.5", 'overlap = "priority"', "belongs at the top"),
        ("40.5", "nan", "constraint 1, min: expected a dose"),
        ("40.5", "4,050", 'min: "4,050" is ambiguous'),
        ("40.5", "40, 5", 'line 12: cannot read "min = 40, 5"'),
        ("40.5", "", 'line 12: cannot read "min ="'),
        ("min = 40.5", "min: 40.5", "Write key = value"),
        ("min = 40.5", "min = 1\nmin = 2", "line 13"),
        ('structure = "PTV"', "structure = PTV#2", "line 8"),
        ('structure = "PTV"', 'structure = "PTV', "Close the quotes"),
        ('structure = "PTV"', 'structure = "PTV\\CTV"', "backslash"),
        ("nominal = true", "nominal = [", "line 18"),
    ],
)
def test_mistakes_are_explained(written, typed, message):
    with pytest.raises(InputError) as caught:
        parse_protocol(TEXT.replace(written, typed, 1), "p.toml")
    assert message in str(caught.value)


def test_json_as_a_matlab_struct_gives_it(load):
    unset = {"min": [], "max": None, "max_mean": [], "max_hottest": [], "nominal": 0}
    data = {
        "grid": "dose",
        "uncertainty": {"relative": 0.02, "scenarios": []},
        "beamlets": [],
        "regions": {"name": "Rücken-PTV", "of": "Rücken", "without": ["PTV"]},
        "objective": {"structure": "PTV", "maximize": "mean", "minimize": []},
        "constraint": [
            unset | {"structure": "PTV", "min": 40.5, "max_hottest": {"volume": 2, "dose": 50.5}},
            unset | {"structure": "Rücken", "max_mean": 20, "dvh": "V20 <= 30%", "nominal": 1},
        ],
    }
    assert load(json.dumps(data).encode(), "p.json") == EXPECTED
    data["regions"] = [data["regions"]]
    data["uncertainty"]["relative_by_structure"] = [{"name": "A-B", "relative": 0.1}]
    data["clustering"] = {"structures": {"name": "A-B", "count": 3, "share": []}}
    protocol = parse_protocol(json.dumps(data))
    assert protocol.regions == EXPECTED.regions
    assert protocol.uncertainty.relative_for("A-B") == 0.1
    assert protocol.clustering.count_for("A-B", 99) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"MATLAB 5.0 MAT-file" + bytes(2_000_000), "is a MAT file"),
        (b"{\\rtf1\\ansi grid", "plain text"),
        (bytes(range(256)), "not a text file"),
        (codecs.BOM_UTF16_LE + b"g\0r", "cut short"),
        (b"#" * 1_000_001, "larger than 1 MB"),
        (b"grid = " + b"[" * 20 + b"]" * 20, "nest more than 16"),
        (b"grid = " + b"[" * 100_000, "nest more than 16"),
        (b'{"a":' * 100_000, "nest more than 16"),
        (b'{"grid": "ct", "grid": "dose"}', "given twice"),
        (b'{"grid": ', "as JSON"),
        (b'{"constraint": {"structure": "A", "max": NaN}}', "expected a dose"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_no_protocol(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        load_protocol(tmp_path)
    with pytest.raises(InputError, match=r"absent\.toml: cannot be read"):
        load_protocol(tmp_path / "absent.toml")


def test_any_typing_error_gives_a_protocol_or_a_message():
    rng = random.Random(0)
    pieces = [*"\"'#=,.[]{}\n -0", "", "inf", "[]", "{}", "true", "1e999", "2020-01-01"]
    outcomes = set()
    for _ in range(2000):
        words = re.split(r"(\W)", TEXT)
        for _ in range(rng.randint(1, 2)):
            words[rng.randrange(len(words))] = rng.choice([rng.choice(pieces), rng.choice(words)])
        try:
            protocol = parse_protocol("".join(words), "p.toml")
        except InputError as error:
            assert str(error).startswith("p.toml")
            outcomes.add("refused")
        else:
            assert parse_protocol(protocol.to_toml(), "p.toml").bounds() == protocol.bounds()
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_the_examples_in_the_manual():
    page = (ROOT / "docs" / "protocol.md").read_text(encoding="utf-8")
    examples = [parse_protocol(text) for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    assert len(examples) >= 3
    assert Protocol() not in examples
