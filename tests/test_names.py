import warnings

import pytest
from click.testing import CliRunner

from matrad_invrob.cli import main
from matrad_invrob.errors import InputError, warn
from matrad_invrob.names import matching, printable
from tests.support.small_case import protocol_text, save_case

HOSTILE = "Ne\x1b[2Jar\u202e\u00a0ring\x9b"


def test_what_is_shown_can_be_typed():
    for code in [*range(0x3100), 0xD800, 0xFEFF, 0xE0041]:
        name = f"a{chr(code)}b"
        assert printable(name).isprintable()
        assert matching(printable(name), ["other", name]) == [1]


@pytest.mark.parametrize(
    ("typed", "found"),
    [
        ("PTV 1", [0]),
        ("ptv 1", [1]),
        ("Ptv 1", [0, 1]),
        ("lung l", [2]),
        ("RU\u0308CKEN", [3]),
        ("Lung", []),
    ],
)
def test_the_closest_spelling_wins(typed, found):
    assert matching(typed, ["PTV\u00a01", "ptv 1", " Lung \t L\u200b", "R\u00fccken"]) == found


def test_messages_keep_their_lines_and_lose_their_controls():
    assert str(InputError(f"one\n{HOSTILE}")) == "one\nNe?[2Jar ring?"
    with warnings.catch_warnings(record=True, action="always") as notes:
        warn(HOSTILE)
    assert str(notes[0].message) == "Ne?[2Jar ring?"


def test_no_command_prints_a_control_and_a_shown_name_is_a_bound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_case(tmp_path / "c.mat", names={"Near": HOSTILE, "PTV": "P\aTV"})
    text = protocol_text().replace("Near", "ne?[2jar ring?").replace("PTV", "P?TV")
    (tmp_path / "p.toml").write_text(text)
    (tmp_path / "bad.toml").write_text(text.replace("ring?", "rung"))
    for status, *words in [
        (0, "inspect", "c.mat"),
        (0, "front", "c.mat", "p.toml", "--out", "f.mat"),
        (0, "pick", "f.mat", "--bound", "Ne?[2Jar ring? max<=70", "--reoptimize", "--out", "w.mat"),
        (0, "pick", "f.mat", "--bound", "Ne?[2Jar ring?<=70", "--out", "w.mat"),
        (0, "assess", "c.mat", "p.toml", "--plan", "w.mat"),
        (2, "front", "c.mat", "bad.toml", "--out", "g.mat"),
    ]:
        result = CliRunner().invoke(main, words, color=True)
        assert result.exit_code == status, result.output
        assert "Ne?[2Jar ring?" in result.output and result.output.replace("\n", "").isprintable()
