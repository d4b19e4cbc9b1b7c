"""``matrad-invrob inspect``."""

import re
import tomllib

from click.testing import CliRunner

from matrad_invrob.cli import main
from tests.support.workspaces import cst, save, workspace


def inspect(*arguments):
    return CliRunner().invoke(main, ["inspect", *map(str, arguments)])


def test_every_shared_file_opens(shared):
    paths = [*(shared / "files").glob("*.mat"), *(shared / "anatomy").glob("*.mat")]
    assert len(paths) >= 7
    for path in paths:
        result = inspect(path)
        assert result.exit_code == 0, result.output
        assert "CT voxels" in result.output
        assert ("no dij" in result.output) != ("testData" in path.name)


def test_tables(shared):
    output = inspect(shared / "cases" / "liver_protons.mat").output
    for line in (
        r"Dose grid +61 x 49 x 30 voxels of 6 x 6 x 6 mm",
        r"Beamlets +844",
        r"constant RBE of 1\.1",
        r"shift 2\.25 mm, range 3\.5 % and 1 mm",
        r"GTV +TARGET +1 +1,739 +0 +208",
        r"GTV +SquaredDeviation\(45\) +800",
    ):
        assert re.search(line, output), line


def test_names_stay_text_and_files_add_up(tmp_path):
    variables = workspace() | {"cst": cst(("[bold]A[/x]\x1b[2J", [1], 1, []))}
    dij = save(tmp_path / "dij.mat", {"dij": variables.pop("dij")})
    alone = inspect(dij)
    assert alone.exit_code == 0 and "no cst" in alone.output and "no pln" in alone.output
    output = inspect(dij, "--also", save(tmp_path / "rest.mat", variables)).output
    assert "[bold]A[/x]?[2J" in output and "There is no" not in output


def test_a_draft_is_written_but_never_over_a_file(tmp_path):
    path, draft = save(tmp_path / "a.mat", workspace()), tmp_path / "protocol.toml"
    assert inspect(path, "--draft", draft).exit_code == 0
    assert tomllib.loads(draft.read_text("utf-8"))["objective"]
    draft.write_text("edited")
    assert (inspect(path, "--draft", draft).exit_code, draft.read_text()) == (2, "edited")


def test_a_bad_file_exits_with_2(tmp_path):
    (tmp_path / "a.mat").write_text("hello")
    result = inspect(tmp_path / "a.mat")
    assert result.exit_code == 2 and "neither a MAT file" in result.output
