"""The file formats: what they give, and how they fail."""

import gzip
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from matrad_invrob.errors import InputError, InvRobWarning
from matrad_invrob.matrad.formats import values
from matrad_invrob.matrad.formats.values import Undecoded
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.matrad.workspace import load_case, load_weights
from tests.support.workspaces import cell, dose, run_octave, save, save_v73, workspace

OPTIONS = {
    "text": "'-text'",
    "text_zip": "'-text', '-zip'",
    "binary": "'-binary'",
    "binary_zip": "'-binary', '-zip'",
    "v6": "'-v6'",
    "v7": "'-v7'",
}
SCRIPT = r"""
s.matrix = [1 2 3; 4 NaN -Inf]; s.cube = reshape(1:12, 2, 3, 2); s.none = zeros(0, 3);
s.range = -1:0.25:0.3; s.found = find([0 1 1]); s.single = single([1.5 2]);
s.int = int16([1 -2; 3 4]);
s.flag = true; s.flags = [true false]; s.name = 'Rückenmark €'; s.lines = "a\n# name: b";
s.blank = '';
s.rows = ['abc'; 'def']; s.sparse = sparse([0 2 0; 3 0 0]); s.mask = sparse([true false]);
s.spare = spalloc(3, 2, 9); s.long = (1:30000)' / 8; s.cell = {1, []; 'x', {2}};
s.array = struct('x', {1, 2}); s.complex = [1i 2]; s.last = 5;
k = 3; odd = struct('f', @(x) x + k, 'g', @sin, 'd', eye(2), 'p', eye(2)(:, [2 1]), 'last', 5);
load source.mat;
dij.doseGrid.x = 0:2:4; cst{1,4}{1} = find(ismember(1:192, cst{1,4}{1}));
"""


@pytest.fixture(scope="module")
def written(octave, tmp_path_factory):
    folder = tmp_path_factory.mktemp("octave")
    save(folder / "source.mat", workspace())
    (folder / "Thing.m").write_text("classdef Thing\nproperties\nsize = 7\nend\nend\n")
    code = SCRIPT + "thing = Thing(); holder.thing = thing; w = [1; 2]; resultGUI.w = w + 1;\n"
    for name, option in OPTIONS.items():
        code += f"save({option}, '{name}.values', 's');\n"
        code += f"save({option}, '{name}.case', 'resultGUI', 'ct', 'cst', 'pln', 'dij');\n"
    for name in ("text", "binary"):
        code += f"save('-{name}', '{name}.odd', 'odd', 'w');\n"
        code += f"try, save('-{name}', '{name}.object', 'w', 'holder'); end\n"
    run_octave(octave, folder, code + "save('-v7', 'v7.object', 'holder', 'w');")
    return folder


@pytest.mark.parametrize("name", OPTIONS)
def test_values_written_by_octave(written, name):
    s = read_variables(written / f"{name}.values")["s"]
    expected = {
        "matrix": np.array([[1, 2, 3], [4, np.nan, -np.inf]]),
        "cube": np.arange(1.0, 13).reshape(2, 3, 2, order="F"),
        "none": np.empty((0, 3)),
        "range": np.array([[-1, -0.75, -0.5, -0.25, 0, 0.25]]),
        "found": np.array([[2.0, 3]]),
        "single": np.array([[1.5, 2]], "f4"),
        "int": np.array([[1, -2], [3, 4]], "i2"),
        "flag": np.array([[True]]),
        "flags": np.array([[True, False]]),
        "long": np.arange(1, 30001)[:, None] / 8,
        "last": np.array([[5.0]]),
    }
    for key, array in expected.items():
        np.testing.assert_array_equal(s[key], array, strict=True, err_msg=key)
    assert [s["name"], s["lines"], s["blank"]] == ["Rückenmark €", "a\n# name: b", ""]
    assert s["rows"].tolist() == [["abc"], ["def"]]
    assert s["sparse"].toarray().tolist() == [[0, 2, 0], [3, 0, 0]]
    assert s["mask"].toarray().tolist() == [[True, False]]
    assert (s["spare"].shape, s["spare"].nnz) == ((3, 2), 0)
    assert (s["cell"][1, 0], s["cell"][0, 1].size, s["cell"][1, 1][0, 0].item()) == ("x", 0, 2)
    assert [item["x"].item() for item in s["array"][0]] == [1, 2]
    assert isinstance(s["complex"], Undecoded)
    only_last = read_variables(written / f"{name}.values", ["s.last", "absent"])
    assert [k for k, v in only_last["s"].items() if not isinstance(v, Undecoded)] == ["last"]


@pytest.mark.parametrize("name", OPTIONS)
def test_a_case_is_the_same_in_every_format(written, name):
    case, source = load_case(written / f"{name}.case"), load_case(written / "source.mat")
    assert case.checksum == source.checksum
    np.testing.assert_array_equal(case.dose.toarray(), dose().toarray())
    np.testing.assert_array_equal(case.ct, np.arange(192).reshape(8, 6, 4))
    assert case.structures[0].goals == source.structures[0].goals
    assert load_weights(written / f"{name}.case").tolist() == [2, 3]


@pytest.mark.parametrize("name", ["text", "binary"])
def test_reading_goes_on_past_what_cannot_be_decoded(written, name):
    found = read_variables(written / f"{name}.odd")
    assert found["odd"].pop("last").item() == 5
    assert all(isinstance(value, Undecoded) for value in found["odd"].values())
    assert load_weights(written / f"{name}.odd").tolist() == [1, 2]


@pytest.mark.parametrize("name", ["text", "binary"])
def test_a_file_that_octave_abandoned_at_an_object(written, name):
    path = written / f"{name}.object"
    if not path.read_bytes().rstrip().endswith(b"object"):
        pytest.skip("this Octave saves objects as structs")
    with pytest.raises(InputError, match=r"ends at holder\.thing.*-v7"):
        read_variables(path)
    with pytest.warns(InvRobWarning, match="may be missing"):
        assert load_weights(path).tolist() == [1, 2]


def test_objects_saved_by_octave(written):
    thing = read_variables(written / "v7.object")["holder"]["thing"]
    assert (thing.class_name, thing["size"].item()) == ("Thing", 7)


def test_text_with_a_byte_order_mark_and_crlf(written, tmp_path):
    original = (written / "text.values").read_bytes()
    (tmp_path / "a").write_bytes(b"\xef\xbb\xbf" + original.replace(b"\n", b"\r\n"))
    s = read_variables(tmp_path / "a")["s"]
    assert (s["lines"], s["long"][-1, 0], s["last"].item()) == ("a\n# name: b", 3750, 5)


def assert_same(ours, theirs):
    if sparse.issparse(theirs):
        assert (ours != theirs).nnz == 0
    elif theirs.dtype.names:
        for record, other in zip(
            [ours] if theirs.size == 1 else ours.flat, theirs.flat, strict=True
        ):
            assert tuple(record) == theirs.dtype.names
            for name in record:
                assert_same(record[name], other[name])
    elif theirs.dtype == object:
        assert ours.shape == theirs.shape
        for item, other in zip(ours.flat, theirs.flat, strict=True):
            assert_same(item, other)
    elif theirs.dtype.kind == "U":
        assert ours == "".join(theirs)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("name", ["photons", "protons", "carbon"])
def test_files_from_matlab_equal_scipys_reading(shared, name):
    path = shared / "files" / f"{name}_testData.mat"
    theirs = scipy.io.loadmat(path, mat_dtype=True)
    ours = read_variables(path)
    assert set(ours) == {name for name in theirs if not name.startswith("__")}
    for key, value in ours.items():
        assert_same(value, theirs[key])


@pytest.mark.parametrize("version", ["v5", "v73"])
def test_objects_saved_by_matlab(shared, version):
    found = read_variables(shared / "files" / f"BOXPHANTOM_{version}_objects.mat", ["cst"])
    goals = [goals[0, 0] for goals in found["cst"][:, 5]]
    assert [(g.class_name, g["parameters"][0, 0].item(), g["penalty"].item()) for g in goals] == [
        ("DoseObjectives.matRad_SquaredOverdosing", 5, 100),
        ("DoseObjectives.matRad_SquaredDeviation", 60, 800),
    ]


def test_objects_whose_store_is_gone_are_undecoded(shared, tmp_path):
    path = tmp_path / "a.mat"
    path.write_bytes((shared / "files" / "BOXPHANTOM_v73_objects.mat").read_bytes())
    with h5py.File(path, "r+") as file:
        del file["#subsystem#"]
    assert "SquaredOverdosing" in read_variables(path, ["cst"])["cst"][0, 5][0, 0].what


def test_v73_equals_v7(tmp_path):
    variables = workspace(physicalDose=cell(dose(), [], dose(1), sparse.csc_array((24, 5))))
    variables["pln"]["multScen"] = "Größe"
    old = np.array([("mean", 3.0), ("square overdosing", 20.0)], [("type", "O"), ("dose", "O")])
    variables["cst"][1, 5] = old
    with pytest.warns(InvRobWarning, match="multScen"):
        v73 = load_case(save_v73(tmp_path / "a.mat", variables))
        v7 = load_case(save(tmp_path / "b.mat", variables))
    assert v73.checksum == v7.checksum
    assert [s.goals for s in v73.structures] == [s.goals for s in v7.structures]
    assert len(v73.structures[1].goals) == 2
    np.testing.assert_array_equal(v73.ct, v7.ct)
    assert read_variables(tmp_path / "a.mat", ["pln"])["pln"]["multScen"] == "Größe"


@pytest.fixture(params=["text", "text_zip", "binary", "v6", "v7", "v73"])
def content(request, written, tmp_path):
    if request.param == "v73":
        return save_v73(tmp_path / "whole.mat", workspace()).read_bytes()
    return (written / f"{request.param}.case").read_bytes()


def test_a_truncated_file_is_named_as_such(content, tmp_path):
    causes = []
    for length in np.linspace(150, len(content) - 30, 60, dtype=int):
        (tmp_path / "cut.mat").write_bytes(content[:length])
        with pytest.raises(InputError, match=r"cut\.mat") as error:
            load_case(tmp_path / "cut.mat")
        causes.append(str(error.value).split("cut.mat: ")[1])
    # A cut between two variables leaves a whole file.
    assert not [c for c in causes if not c.startswith(("the file is truncated", "no "))]


@pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
def test_damage_gives_a_case_or_an_input_error(content, tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(40 if content.startswith(b"MATLAB 7.3") else 150):
        data = np.frombuffer(content, np.uint8).copy()
        data[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
        (tmp_path / "hurt.mat").write_bytes(data.tobytes())
        try:
            load_case(tmp_path / "hurt.mat")
        except InputError:
            refused += 1
    assert refused


def element(kind, data, order="<"):
    return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)


def mat5(array_class, shape, content=b"", order="<"):
    flags = element(6, struct.pack(order + "II", array_class, 0), order)
    size = element(5, struct.pack(f"{order}{len(shape)}i", *shape), order)
    array = element(14, flags + size + element(1, b"dij", order) + content, order)
    return b"MATLAB 5.0".ljust(124) + (b"\0\1IM" if order == "<" else b"\1\0MI") + array


def test_big_endian_and_gzipped(tmp_path):
    data = mat5(6, (1, 2), element(3, struct.pack(">2h", -2, 300), ">"), ">")
    (tmp_path / "a").write_bytes(gzip.compress(data))
    assert read_variables(tmp_path / "a")["dij"].tolist() == [[-2.0, 300.0]]


def test_a_wrong_checksum_is_noticed(tmp_path):
    whole = mat5(6, (1, 1), element(9, struct.pack("<d", 1.0)))
    packed = zlib.compress(whole[128:], 0).replace(struct.pack("<d", 1), struct.pack("<d", 2))
    (tmp_path / "a").write_bytes(whole[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="damaged"):
        read_variables(tmp_path / "a")


TEXT = b"# name: dij\n# type: %s\n# rows: %d\n# columns: %d\n"
ROW_7 = element(5, struct.pack("<i", 7)) + element(5, struct.pack("<2i", 0, 1))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (mat5(6, (10**6, 10**6)), "1,000,000,000,000 elements; the limit"),
        (mat5(1, (10**4, 10**4)), "cells and fields; the limit"),
        (mat5(5, (2 * 10**9, 1)), "rows or columns; the limit"),
        (mat5(6, (-1, 1)), "impossible size"),
        (mat5(5, (3, 1), ROW_7 + element(9, bytes(8))), "row index outside"),
        (TEXT % (b"matrix", 10**6, 10**6), "elements; the limit"),
        (TEXT % (b"cell", 1, 1) * 100, "nested deeper than the limit of 64"),
        (b"# name: w\n# type: double_range\n# base\n0 1e12 1\n", "elements; the limit"),
        (TEXT % (b"matrix", 1, 2) + b"1 2,5\n", "text where numbers"),
        (TEXT % (b"int16 matrix", 1, 2) + b"1 NaN\n", "a number that its type cannot hold"),
        (TEXT % (b"uint8 matrix", 1, 1) + b"300\n", "a number that its type cannot hold"),
        (TEXT.replace(b"dij", b"n" * 400) % (b"matrix", -1, 1), r"\(n{63} has an impossible size"),
        (b"", "is empty"),
        (b"[[objective]]\n", "neither a MAT file nor"),
        (b"# a protocol\n[[objective]]\n", "neither a MAT file nor"),
        (b"version https://git-lfs", "Git LFS pointer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(tmp_path, data, cause):
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_variables(tmp_path / "a.mat")


def test_a_size_beyond_a_cap_on_memory_is_a_clear_error(tmp_path, monkeypatch):
    def capped(count, dtype):
        raise MemoryError

    (tmp_path / "a.mat").write_bytes(TEXT % (b"matrix", 10**4, 10**4))
    monkeypatch.setattr(np, "empty", capped)
    with pytest.raises(InputError, match=r"a\.mat: declares more than fits in the memory"):
        read_variables(tmp_path / "a.mat")


@pytest.mark.filterwarnings("error")
def test_odd_bits_in_numbers_raise_no_warning(tmp_path):
    (tmp_path / "a.mat").write_bytes(b"# name: w\n# type: double_range\n# base\n2 5 Inf\n")
    assert read_variables(tmp_path / "a.mat")["w"].tolist() == [[2.0]]
    variables = workspace()
    variables["cst"][0, 3] = cell(np.array([[0x7FF0000000000001]], np.uint64).view(float))
    with pytest.raises(InputError, match="has the index nan"):
        load_case(save(tmp_path / "a.mat", variables))


def test_limits_of_v73(tmp_path):
    path = save_v73(tmp_path / "a.mat", {"loop": cell(1.0)})
    with h5py.File(path, "r+") as file:
        file["loop"][0, 0] = file["loop"].ref
        file.create_dataset("vast", (10**6, 10**6), "f8", chunks=(8, 8))
    with pytest.raises(InputError, match="nested deeper"):
        read_variables(path, ["loop"])
    with pytest.raises(InputError, match=r"vast declares .* the limit"):
        read_variables(path, ["vast"])


def test_paths_that_cannot_be_read(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"absent\.mat: cannot be read"):
        read_variables(tmp_path / "absent.mat")
    with pytest.raises(InputError, match="is not a file"):
        read_variables(tmp_path)
    monkeypatch.setattr(values, "MAX_FILE_BYTES", 100)
    with pytest.raises(InputError, match="GB; the limit"):
        read_variables(save(tmp_path / "a.mat", workspace()))
