"""From variables to a case."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from matrad_invrob.errors import InputError, InvRobWarning
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.matrad.workspace import load_case, load_weights
from matrad_invrob.patient.case import ErrorSizes, StoredGoal
from matrad_invrob.patient.grids import Resampler
from tests.support import DATA
from tests.support.workspaces import (
    cell,
    cst,
    dose,
    goal,
    grid,
    run_octave,
    save,
    save_v73,
    workspace,
)

pytestmark = pytest.mark.filterwarnings("error::matrad_invrob.errors.InvRobWarning")
OVERDOSING, BOUNDS = "DoseObjectives.matRad_SquaredOverdosing", "DoseConstraints.matRad_MinMaxDose"


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(pln=(), cst=None, **dij):
        variables = workspace(**dij)
        variables["pln"].update(pln)
        if cst is not None:
            variables["cst"] = cst
        return load_case(save(tmp_path / "case.mat", variables))

    return saved_and_loaded


def ct_dose(case, weights):
    return Resampler(case.dose_grid, case.ct_grid).apply(case.dose @ weights)


@pytest.mark.parametrize("name", ["photons", "protons", "carbon"])
def test_dose_of_the_stored_weights_is_the_stored_dose(shared, name):
    path = shared / "files" / f"{name}_testData.mat"
    stored = scipy.io.loadmat(path, simplify_cells=True)["resultGUI"]["physicalDose"]
    case = load_case(path)
    np.testing.assert_allclose(ct_dose(case, load_weights(path)), stored.ravel("F"), atol=1e-12)
    assert (case.modality, case.fractions, case.matrices) == (name, 30, {})
    assert case.nonlinear_model == ("LEM" if name == "carbon" else None)


def test_pyradplan_export(tmp_path):
    """The file is pyRadPlan's own export of a proton field on an 18 x 14 x 10 water box."""
    path = DATA / "pyradplan_0.5.0.mat.gz"
    with pytest.warns(InvRobWarning, match="out of order"):
        case = load_case(path)
    stored = read_variables(path, ["resultGUI"])["resultGUI"]["physicalDose"].ravel("F")
    ours, target = ct_dose(case, load_weights(path)), case.structures[0]
    np.testing.assert_allclose(ours[target.voxels], stored[target.voxels], rtol=1e-5)
    assert target.goals[1] == StoredGoal("DoseObjectives.matRad_MinDVH", (45, 95), 1)
    assert (case.structures[2].goals, case.nonlinear_model, case.matrices) == ((), None, {})
    let = case.biology["mLETDose"]
    assert np.array_equal(let.indptr, case.dose.indptr)

    variables = read_variables(path, ["cst", "pln.numOfFractions", "dij"])
    variables["pln"] = {"numOfFractions": 30}
    variables["dij"]["physicalDose"] = case.dose.tocsc()
    assert load_case(save(tmp_path / "in_order.mat", variables)).checksum == case.checksum


@pytest.mark.parametrize("form", ["single", "dense", "dense single", "untidy"])
def test_matrices_are_canonical(load, form):
    untidy = sparse.csc_array(([1.0, 0.0, 2.0, 4.0], [3, 2, 1, 1], [0, 4, 4]), shape=(24, 2))
    matrix = untidy if form == "untidy" else dose().astype("f4" if "single" in form else "f8")
    expected = matrix.toarray()
    rows = load(physicalDose=expected if "dense" in form else matrix).dose
    assert isinstance(rows, sparse.csr_array) and rows.has_canonical_format and rows.data.all()
    assert (rows.dtype, rows.indices.dtype, rows.indptr.dtype) == ("f8", "i4", "i4")
    np.testing.assert_array_equal(rows.toarray(), expected)


@pytest.mark.parametrize("writer", [save, save_v73])
def test_loading_holds_a_matrix_at_most_twice(tmp_path, writer):
    matrix = sparse.csc_array(np.ones((24, 2000 if writer is save_v73 else 100_000)))
    path = writer(tmp_path / "a.mat", workspace(physicalDose=matrix, physicalDose_var=cell(matrix)))
    load_case(path)
    tracemalloc.start()
    load_case(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.3 * 12 * matrix.nnz


def test_variables_spread_over_files(tmp_path):
    variables = workspace()
    dij = save_v73(tmp_path / "dij.mat", {"dij": variables.pop("dij")})
    rest = save(tmp_path / "rest.mat", {"cst": variables["cst"], "pln": variables["pln"]})
    case = load_case(dij, rest)
    assert case.checksum == load_case(save(tmp_path / "all.mat", workspace())).checksum
    assert (case.ct, case.paths) == (None, (dij.resolve(), rest.resolve()))
    newer = save(tmp_path / "newer.mat", {"pln": {"numOfFractions": 5}})
    with pytest.warns(InvRobWarning, match=r"pln is taken from .*newer\.mat"):
        assert load_case(dij, rest, newer).fractions == 5


@pytest.mark.parametrize("name", ["dij", "cst", "pln"])
def test_a_missing_variable_is_named(tmp_path, name):
    variables = {key: value for key, value in workspace().items() if key != name}
    with pytest.raises(InputError, match=f"no {name}"):
        load_case(save(tmp_path / "a.mat", variables))


def test_other_matrices(tmp_path):
    variables = workspace(upper=cell(dose(1)), mAlphaDose=cell(dose()), mLETDose=cell(dose()))
    variables |= {"lower": dose(2), "small": dose(shape=(3, 3)), "full": dose().toarray()}
    matrices = load_case(save(tmp_path / "a.mat", variables)).matrices
    assert set(matrices) == {"lower", "dij.upper"}
    assert (matrices["lower"] != dose(2)).nnz == (matrices["dij.upper"] != dose(1)).nnz == 0


def test_nan_in_a_biological_matrix_counts_as_0_only_where_there_is_no_dose(tmp_path):
    plain = dose().toarray()

    def biology(where):
        alpha = cell(sparse.csc_array(np.where(where, np.nan, 0.1 * plain)))
        return load_case(save(tmp_path / "a.mat", workspace(mAlphaDose=alpha))).biology

    assert np.any(plain == 0)
    assert np.array_equal(biology(plain == 0)["mAlphaDose"].toarray(), 0.1 * plain)
    with pytest.warns(InvRobWarning, match="mAlphaDose is left out: it is not finite"):
        assert not biology(plain == plain.max())


def with_entry(value):
    matrix = dose().toarray()
    matrix[6, 2] = value
    return sparse.csc_array(matrix)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"physicalDose": with_entry(np.nan)}, "voxel 7 from beamlet 3 is NaN"),
        ({"physicalDose": with_entry(np.inf)}, "is infinite"),
        ({"physicalDose": cell(dose(), with_entry(-1))}, r"\{1,2,1\}.* is negative \(-1\)"),
        ({"physicalDose": dose(shape=(25, 5))}, "25 rows, but the dose grid has 24"),
        ({"physicalDose": cell(dose(), dose(shape=(24, 4)))}, "4 beamlets"),
        ({"physicalDose": cell([], dose())}, "the nominal scenario, holds no dose"),
        ({"physicalDose": "text"}, "should be a matrix"),
        ({"doseGrid": grid(4, 3, 2, -1)}, r"dij\.doseGrid\.x .* rising"),
        ({"ctGrid": grid(2000, 2000, 2000, 1)}, "voxels; the limit"),
        ({"RBE": np.nan}, r"dij\.RBE"),
        (
            {"maxMU": [1.0, 2.0], "pln": {"numOfFractions": 1, "propOpt": {"boundMU": 1}}},
            r"dij\.maxMU",
        ),
        ({"pln": {"numOfFractions": []}}, "numOfFractions .* missing"),
        ({"pln": {"numOfFractions": 0}}, "numOfFractions .* is 0"),
        ({"cst": "text"}, "cst should be a cell"),
        *(
            ({"cst": cst(("Lung", [1, index], 1, []))}, f'"Lung".* index {index}, outside the CT')
            for index in (0, 193, 1.5, np.nan)
        ),
    ],
)
def test_bad_content_names_its_cause(load, change, cause):
    with pytest.raises(InputError, match=r"case\.mat: .*" + cause):
        load(**change)


def test_report_328_one_beamlet_and_one_voxel(load):
    case = load(physicalDose=cell(dose(shape=(24, 1))), cst=cst(("Dot", [5], 1, [])))
    assert (case.dose.shape, case.structures[0].voxels.tolist()) == ((24, 1), [4])
    one = grid(1, 1, 1, 1)
    with pytest.warns(InvRobWarning, match="ct is a 8 x 6 x 4"):
        case = load(
            physicalDose=sparse.csc_array([[2.0]]),
            ctGrid=one,
            doseGrid=one,
            cst=cst(("A", 1, 1, [])),
        )
    assert ct_dose(case, np.array([3.0])).tolist() == [6]


def test_report_735_five_column_cst(load):
    table = cst(("A", [3, 1, 3], 2, []), ("None", [], 1, []), columns=5)
    with pytest.warns(InvRobWarning, match=r'\("A"\) has 1 repeated'):
        structures = load(cst=table).structures
    assert [(s.voxels.tolist(), s.priority, s.goals) for s in structures] == [
        ([0, 2], 2, ()),
        ([], 1, ()),
    ]


def test_report_735_three_forms_give_the_same_goal(load):
    def record(**fields):
        return np.array([[tuple(fields.values())]], [(name, "O") for name in fields])

    objects = cell(
        scipy.io.matlab.MatlabObject(record(parameters=cell(20.0), penalty=9.0), OVERDOSING),
        scipy.io.matlab.MatlabObject(record(parameters=cell(50.0, np.inf, 1.0)), BOUNDS),
    )
    structs = cell(goal(OVERDOSING, 20.0, penalty=9.0), goal(BOUNDS, 50.0, np.inf, "approx"))
    old = np.hstack(
        [
            record(type="square overdosing", dose=20.0, penalty=9.0, EUD=np.nan),
            record(type="min dose constraint", dose=50.0, penalty=np.nan, EUD=np.nan),
        ]
    )
    case = load(cst=cst(("A", 1, 1, objects), ("B", 1, 1, structs), ("C", 1, 1, old)))
    expected = StoredGoal(OVERDOSING, (20,), 9), StoredGoal(BOUNDS, (50, np.inf, 1))
    assert [structure.goals for structure in case.structures] == [expected] * 3


def test_goals_that_cannot_be_read_do_not_stop_loading(load):
    goals = cell({"parameters": cell(1.0)}, {"type": "cubic"}, 7.0)
    reasons = [g.undecoded for g in load(cst=cst(("A", 1, 1, goals))).structures[0].goals]
    assert "no className" in reasons[0] and '"cubic"' in reasons[1] and "struct(cst" in reasons[2]


def test_duplicate_names_are_told_apart(load):
    with pytest.warns(InvRobWarning, match='2 structures "Lung"'):
        case = load(cst=cst(("Lung", 1, 1, []), ("PTV", 2, 1, []), ("Lung", 3, 1, [])))
    assert [s.name for s in case.structures] == ["Lung (row 1)", "PTV", "Lung (row 3)"]


def test_layout_without_grids_or_hounsfield_units(tmp_path):
    variables = workspace()
    size = {"dimensions": [4, 3, 2], "resolution": {"x": 2, "y": 3, "z": 4}}
    variables["dij"] = {"physicalDose": cell(dose()), **size}
    variables["cst"] = cst(("A", 24, 1, []))
    variables["ct"] = {"cube": cell(np.full((4, 3, 2), 0.5)), "hlut": [[0, 1], [-1000, 0]]}
    case = load_case(save(tmp_path / "a.mat", variables))
    assert (case.ct_grid.x.tolist(), case.dose_grid.z.tolist()) == ([-3, -1, 1], [-4, 0])
    assert (case.ct == -500).all()


@pytest.mark.parametrize(
    ("pln", "dij", "rbe", "model"),
    [
        ({"bioModel": "constRBE"}, {"RBE": np.float32(1.1)}, 1.1, None),
        ({"bioModel": "constRBE"}, {}, 1.1, None),
        ({"propOpt": {"bioOptimization": "const_RBExD"}}, {}, 1.1, None),
        ({"propOpt": {"bioOptimization": "LEMIV_effect"}}, {}, 1, "LEMIV_effect"),
        ({"bioParam": {"model": "MCN"}}, {}, 1, "MCN"),
        ({"bioModel": "none", "propOpt": {"quantityOpt": "BED"}}, {}, 1, "BED"),
        ({}, {"mAlphaDose": cell(dose())}, 1, "variable RBE"),
        ({"bioModel": "none"}, {"mAlphaDose": cell(dose())}, 1, None),
    ],
)
def test_biological_models(load, pln, dij, rbe, model):
    case = load(pln, **dij)
    assert (case.rbe, case.nonlinear_model) == (rbe, model)


@pytest.mark.parametrize(
    ("pln", "dij", "rbe", "note"),
    [
        ({}, {"RBE": 1.1}, 1.1, "names no model"),
        ({"bioModel": "none"}, {"RBE": 1.1}, 1.1, "optimises physical dose"),
        ({"bioModel": "constRBE", "propOpt": {"quantityOpt": "physicalDose"}}, {}, 1.1, "physical"),
        ({"bioModel": {"model": "constRBE", "RBE": 1.2}}, {}, 1.2, "matRad would take 1.1"),
        ({"bioModel": {"model": "constRBE", "RBE": 1.2}}, {"RBE": 1.1}, 1.1, "not the 1.2"),
    ],
)
def test_an_rbe_that_pln_and_dij_disagree_on_gets_a_note(load, pln, dij, rbe, note):
    with pytest.warns(InvRobWarning, match=note):
        assert load(pln, **dij).rbe == rbe


def test_mixed_modalities_are_refused_by_name(load):
    with pytest.raises(InputError, match=r"mixed-modality .*dij\.original_Dijs"):
        load({"radiationMode": "MixMod"}, physicalDose=cell(1, 1), original_Dijs=cell({}, {}))


def test_weight_limits(load):
    dij = {"minMU": np.ones(5), "maxMU": np.full(5, 4.0), "numParticlesPerMU": np.full(5, 2e6)}
    case = load({"propOpt": {"boundMU": True}}, **dij)
    assert (case.min_weight.tolist(), case.max_weight.tolist()) == ([2] * 5, [8] * 5)
    with pytest.warns(InvRobWarning, match="minMU is not enforced|maxMU holds here"):
        case = load(**dij)
    assert (case.min_weight, case.max_weight.tolist()) == (None, [8] * 5)
    case = load({"propOpt": {"boundMU": False}}, **dij)
    assert (case.max_weight, case.least_spot_weight.tolist()) == (None, [2] * 5)


def test_limits_of_another_length_are_passed_over_unless_asked_for(load):
    idle = {"minMU": np.zeros(9), "maxMU": np.full(9, np.inf), "numParticlesPerMU": np.arange(9)}
    for pln in ({}, {"propOpt": {"boundMU": True}}):
        case = load(pln, **idle)
        assert case.min_weight is case.max_weight is case.least_spot_weight is None
    with pytest.warns(InvRobWarning, match="each of the 5 beamlets.* no upper limit"):
        assert load(maxMU=np.arange(9.0)).max_weight is None


def worst_cases():
    slots = [dose(k) if k <= 7 or k == 14 else [] for k in range(21)]
    return cell(*slots, shape=(1, 7, 3))


def test_report_662_empty_scenario_slots_are_skipped(load):
    case = load({"multScen": "wcScen"}, physicalDose=worst_cases())
    matrices = [case.dose, *(scenario.dose for scenario in case.scenarios)]
    assert all((m != dose(k)).nnz == 0 for m, k in zip(matrices, [*range(8), 14], strict=True))
    assert case.scenarios[1].name == "scenario 3 (shift 2.25, 0, 0 mm)"
    assert case.scenarios[-1].name == "scenario 9 (range +3.5 % +1 mm)"
    assert case.error_sizes == ErrorSizes(2.25, 3.5, 1, 1)


def test_error_sizes_follow_the_settings(load):
    model = {"model": "wcScen", "shiftSD": [1, 1.5, 1], "wcSigma": 2, "rangeAbsSD": 0}
    assert load({"multScen": model}, physicalDose=worst_cases()).error_sizes == ErrorSizes(3, 7, 0)


@pytest.mark.parametrize(
    "setting",
    [
        {"shiftSD": 5.0},
        {"shiftSD": np.full((3, 1), 5.0)},
        {"shiftSD": [5.0, 5.0, 0.0]},
        {"rangeRelSD": [1.0, 2.0]},
        {"rangeAbsSD": -2.0},
        {"wcSigma": "2"},
        {"combinations": "All"},
    ],
)
def test_a_setting_that_matrad_rejects_leaves_its_default(load, setting):
    with pytest.warns(InvRobWarning, match=f"matRad rejects {next(iter(setting))}"):
        case = load({"multScen": {"model": "wcScen"} | setting}, physicalDose=worst_cases())
    assert case.error_sizes == ErrorSizes(2.25, 3.5, 1, 1)


def test_phases_with_errors_claim_no_sizes(load):
    slots = np.concatenate([worst_cases()] * 2)
    with pytest.warns(InvRobWarning, match="combines CT phases with setup or range errors"):
        case = load({"multScen": "wcScen"}, physicalDose=slots)
    assert case.error_sizes is None
    assert case.scenarios[0].name == "scenario 2 (dij.physicalDose{2,1,1})"


@pytest.mark.parametrize("model", ["impScen", "nomScen", "rndScen", [], {"model": 3}])
def test_error_sizes_are_not_guessed(load, model):
    with pytest.warns(InvRobWarning):
        case = load({"multScen": model}, physicalDose=worst_cases())
    assert case.error_sizes is None
    assert case.scenarios[0].name == "scenario 2 (dij.physicalDose{1,2,1})"


def test_the_nominal_phase_brings_its_contours(load):
    table = cst(("A", 1, 1, []))
    table[0, 3] = cell(1.0, 2.0, 3.0)
    case = load(cst=table, physicalDose=cell([], dose(1), dose(2), shape=(3, 1)))
    assert case.in_phase(case.scenarios[0].phase).structures[0].voxels.tolist() == [2]
    assert (case.dose != dose(1)).nnz == 0 and case.structures[0].voxels.tolist() == [1]
    assert case.scenarios[0].name == "scenario 2 (CT phase 3)"
    assert case.error_sizes == ErrorSizes(ct_phases=2)


def test_matrads_own_objects(octave, matrad_root, tmp_path):
    """Settings give the same scenarios as the table in matRad's object, and goals convert alike."""
    save(tmp_path / "source.mat", workspace())
    code = """
    load source.mat; D = dij.physicalDose{1}; ct.numOfCtScen = 1;
    models = {struct('model', 'wcScen', 'shiftSD', [1 2 3], 'combinations', 'shift'), ...
              'impScen', ...
              struct('model', 'wcScen', 'combinations', 'all', 'combineRange', 0, 'wcSigma', 2), ...
              struct('model', 'wcScen', 'shiftSD', [5; 5; 5], 'rangeRelSD', -1, 'wcFactor', 3), ...
              struct('model', 'wcScen', 'shiftSD', [4 4 0], 'combinations', 'ALL')};
    types = {'square deviation', 'square underdosing', 'min DVH objective', 'max DVH objective', ...
             'mean', 'EUD', 'max dose constraint', 'min mean dose constraint', ...
             'min EUD constraint', ...
             'max mean dose constraint', 'max DVH constraint', 'min DVH constraint'};
    cst{1,6} = struct('type', types, 'dose', 40, 'volume', 30, 'EUD', 4, 'penalty', 1);
    cst{2,6} = arrayfun(@matRad_DoseOptimizationFunction.createInstanceFromStruct, cst{1,6}, ...
                        'UniformOutput', false);
    pln.bioModel = matRad_MCNamara();
    for k = 1:numel(models)
        model = matRad_ScenarioModel.create(models{k}, ct);
        dij.physicalDose = cell(size(model.scenMask)); dij.physicalDose(model.scenMask) = {D};
        pln.multScen = models{k}; save('-v7', sprintf('settings%d.mat', k), 'cst', 'pln', 'dij');
        pln.multScen = model; save('-v7', sprintf('object%d.mat', k), 'cst', 'pln', 'dij');
    end
    """
    run_octave(octave, tmp_path, code, matrad_root)
    for k, count in (1, 29), (2, 33), (3, 243), (4, 9), (5, 9):
        with warnings.catch_warnings(action="ignore", category=InvRobWarning):
            settings, stored = (load_case(tmp_path / f"{f}{k}.mat") for f in ("settings", "object"))
        assert len(stored.scenarios) == count - 1
        assert [s.name for s in settings.scenarios] == [s.name for s in stored.scenarios]
        assert settings.error_sizes == stored.error_sizes is not None
    assert stored.structures[0].goals == stored.structures[1].goals
    assert stored.nonlinear_model == "MCN"


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"x": 1}, "neither w nor"),
        ({"w": np.ones((3, 2))}, "not one plan"),
        ({"w": [1, np.nan]}, r"w\(2\) is nan"),
        ({"resultGUI": {"w": [-1, 1]}}, r"resultGUI\.w\(1\) is -1"),
        ({"w": "text"}, "should hold numbers"),
    ],
)
def test_bad_weights(tmp_path, variables, cause):
    with pytest.raises(InputError, match=cause):
        load_weights(save(tmp_path / "a.mat", variables))


def test_any_value_in_any_place_gives_a_case_or_an_input_error(tmp_path):
    oddities = [[], "x", -1.0, np.nan, np.ones((2, 3)), {"a": 1}, cell("x", 1.0), dose(), 1j]
    model = {"model": "wcScen", "shiftSD": [1, 2, 3], "wcSigma": 1, "numOfSetupGridPoints": 3}

    def whole():
        variables = workspace(physicalDose=worst_cases(), RBE=1.1, maxMU=5.0)
        variables["pln"] |= {"multScen": dict(model), "bioModel": "constRBE"}
        return variables

    def places(value):
        keys = value if isinstance(value, dict) else list(np.ndindex(value.shape))[:6]
        for key in keys:
            yield value, key
            if isinstance(value[key], dict) or getattr(value[key], "dtype", None) == np.object_:
                yield from places(value[key])

    variables, refused = whole(), 0
    for holder, key in list(places(variables)):
        original = holder[key]
        for holder[key] in oddities:
            with warnings.catch_warnings(action="ignore", category=InvRobWarning):
                try:
                    load_case(save(tmp_path / "a.mat", variables, compress=False))
                except InputError:
                    refused += 1
        holder[key] = original
    assert refused


def test_tiny_negative_entries_count_as_zero_and_larger_ones_are_refused(tmp_path):
    def loaded(share):
        matrix = dose().toarray()
        matrix[3, 1] = -share * matrix[:, 1].max()
        variables = workspace(physicalDose=cell(sparse.csc_array(matrix)))
        return load_case(save(tmp_path / "case.mat", variables)), matrix

    with pytest.warns(InvRobWarning, match="tiny negative entries"):
        case, matrix = loaded(6e-4)
    assert np.array_equal(case.dose.toarray(), matrix.clip(0))
    with pytest.raises(InputError, match="negative"):
        loaded(0.1)
