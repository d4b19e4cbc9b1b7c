"""Our reading of cst's objectives and constraints against matRad's own functions."""

import itertools
import math
import shutil
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from matrad_invrob.errors import InvRobWarning
from matrad_invrob.matrad.cst import read_structures
from matrad_invrob.matrad.goals.exact import exact_protocol
from matrad_invrob.matrad.plugin import plugin_folder
from matrad_invrob.matrad.scenario_model import read_probabilities
from matrad_invrob.matrad.variables import read_variables
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.patient.case import StoredGoal
from matrad_invrob.planning.preferences.penalised_sum import penalised_sum
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.products import Products
from matrad_invrob.protocol.model import Protocol
from matrad_invrob.study.meaning import as_marked
from matrad_invrob.study.plans.optimum import optimize
from tests.support.octave import run_octave

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.errors.InvRobWarning")
ON_DOSE_GRID = Protocol(grid="dose")
FRACTIONS, TARGET, OAR, BODY = 5, 0, 1, 2
# Deviations so small that the densities, which matRad takes as weights, are near 1.
ERRORS = {"model": "wcScen", "shiftSD": [[0.5, 0.6, 0.7]], "rangeAbsSD": 0.8, "wcSigma": 1.5}
MODES = ["none", "STOCH", "PROB", "VWWC", "VWWC_INV", "COWC", "OWC"]
OBJECTIVES = [
    ("SquaredDeviation", 45.0),
    ("SquaredOverdosing", 35.0),
    ("SquaredUnderdosing", 55.0),
    ("MeanDose", 30.0, 1.0),
    ("MeanDose", 70.0, 1.0),
    ("MeanDose", 30.0, 2.0),
    ("MeanDose", 70.0, 2.0),
    ("EUD", 30.0, 4.0),
    ("EUD", 70.0, 4.0),
    ("EUD", 30.0, -6.0),
    ("EUD", 70.0, -6.0),
    ("EUD", 70.0, 0.5),
    ("MinDVH", 60.0, 80.0),
    ("MaxDVH", 25.0, 30.0),
]
CONSTRAINTS = [
    (TARGET, "MinMaxDose", (49.0, math.inf, 2.0), None),
    (TARGET, "MinMaxDose", (0.0, 45.0, 2.0), None),
    (OAR, "MinMaxDose", (0.0, 20.0, 2.0), None),
    (OAR, "MinMaxDose", (35.0, 90.0, 2.0), None),
    (TARGET, "MinMaxMeanDose", (58.0, 70.0), None),
    (TARGET, "MinMaxMeanDose", (10.0, 40.0), None),
    (OAR, "MinMaxMeanDose", (0.0, 8.0), None),
    (TARGET, "MinMaxEUD", (-6.0, 58.0, math.inf), None),
    (TARGET, "MinMaxEUD", (3.0, 58.0, 80.0), None),
    (OAR, "MinMaxEUD", (4.0, 0.0, 12.0), None),
    (OAR, "MinMaxEUD", (0.5, 0.0, 8.0), None),
    (OAR, "DoseConstraintFromObjective", (0.2, 0.01), ("SquaredOverdosing", 10.0)),
    (OAR, "DoseConstraintFromObjective", (1.5, 0.01), ("MeanDose", 0.0, 1.0)),
    (TARGET, "DoseConstraintFromObjective", (0.1, 0.01), ("SquaredUnderdosing", 60.0)),
    (TARGET, "DoseConstraintFromObjective", (2.0, 0.01), ("SquaredDeviation", 62.0)),
]


def objective(kind, *parameters, penalty=3.0, mode="none"):
    return StoredGoal(f"DoseObjectives.matRad_{kind}", parameters, penalty, mode)


def constraint(kind, parameters, inner, mode):
    inner = inner and objective(*inner)
    return StoredGoal(f"DoseConstraints.matRad_{kind}", parameters, None, mode, None, inner)


def goals_with(row, goal):
    """One goal, before plain ones that make each structure take its voxels from those below."""
    plain = [("SquaredDeviation", 50.0), ("SquaredOverdosing", 20.0), ("SquaredOverdosing", 30.0)]
    return [
        [goal] * (row == number) + [objective(*own, penalty=penalty)]
        for number, (own, penalty) in enumerate(zip(plain, (10.0, 0.3, 0.1), strict=True))
    ]


def name_of(*parts):
    return "-".join(str(part).replace(" ", "") for part in parts)


SUMS = {
    name_of(*own, mode, row): goals_with(row, objective(*own, mode=mode))
    for own, mode, row in itertools.product(OBJECTIVES, MODES, (TARGET, OAR))
} | {
    # COWC joins goals across structures, and PROB adds the variance for a first goal only.
    name_of("all", mode): [
        [objective(*own, penalty=row + 1.0, mode=mode) for own in OBJECTIVES[row::3]]
        for row in (TARGET, OAR, BODY)
    ]
    for mode in MODES
}
BOUNDED = {
    name_of(*own, mode, row): goals_with(row, constraint(*own, mode))
    for (row, *own), mode in itertools.product(CONSTRAINTS, ["none", "PROB", "VWWC", "VWWC_INV"])
}

IN_MATRAD = """
load case.mat; load asked.mat
matRad_cfg.logLevel = 1;
settings = pln.multScen;
pln.multScen = matRad_ScenarioModel.create(settings,struct('numOfCtScen',1));
pln.bioModel = matRad_bioModel('protons','constRBE');
scenProb = pln.multScen.scenProb; slots = find(pln.multScen.scenMask)';
assert(slots,find(~cellfun(@isempty,dij.physicalDose))');

function goals = asObjects(goals)
    for j = 1:numel(goals)
        given = goals{j};
        if isfield(given,'objective')
            goals{j} = DoseConstraints.matRad_DoseConstraintFromObjective( ...
                given.objective,given.parameters{:});
            goals{j}.robustness = given.robustness;
        else
            goals{j} = matRad_DoseOptimizationFunction.createInstanceFromStruct(given);
        end
    end
end

function goal = asStruct(goal)
    goal = struct(goal);
    if isfield(goal,'objective')
        goal.objective = struct(goal.objective);
    end
end

% The steps of matRad_fluenceOptimization before it calls an optimiser.
function cst = prepared(cst,dij,pln)
    cst = matRad_setOverlapPriorities(cst);
    for i = 1:rows(cst)
        cst{i,6} = cellfun(@(g) g.setDoseParameters(g.getDoseParameters() / pln.numOfFractions), ...
            cst{i,6},'UniformOutput',false);
    end
    cst = matRad_resizeCstToGrid(cst,dij.ctGrid.x,dij.ctGrid.y,dij.ctGrid.z, ...
        dij.doseGrid.x,dij.doseGrid.y,dij.doseGrid.z);
end

function problem = problemOver(slots,scenProb)
    projection = matRad_ConstantRBEProjection();
    projection.scenarios = slots;
    projection.scenarioProb = scenProb;
    problem = matRad_OptimizationProblem(projection);
    problem.useMaxApprox = 'none';
end

function yes = isProb(cst)
    yes = any(cellfun(@(goal) strcmp(goal.robustness,'PROB'),[cst{:,6}]));
end

% matRad_calculateProbabilisticQuantities fails in matRad 3.2.2, and squares the probabilities.
shares = scenProb / sum(scenProb);
expected = 0;
for s = 1:numel(slots)
    expected = expected + shares(s) * dij.physicalDose{slots(s)};
end
function dij = withMoments(dij,cst,expected,slots,shares)
    dij.physicalDoseExp = {expected};
    dij.physicalDoseOmega = repmat({0},rows(cst),1);
    for i = 1:rows(cst)
        for s = 1:numel(slots)
            apart = full(dij.physicalDose{slots(s)} - expected)(cst{i,4}{1},:);
            dij.physicalDoseOmega{i} += shares(s) * apart' * apart;
        end
    end
end

values = [];
for k = 1:numel(sums)
    cst(:,6) = cellfun(@asObjects,sums{k},'UniformOutput',false);
    own = prepared(cst,dij,pln);
    if isProb(own)
        values(k) = matRad_objectiveFunction(problemOver(1,scenProb),w, ...
            withMoments(dij,own,expected,slots,shares),own);
    else
        values(k) = matRad_objectiveFunction(problemOver(slots,scenProb),w,dij,own);
    end
end

slack = []; structs = {}; objects = {};
for k = 1:numel(bounded)
    cst(:,6) = cellfun(@asObjects,bounded{k},'UniformOutput',false);
    objects{k} = cst; structs{k} = cst;
    for i = 1:rows(cst)
        structs{k}{i,6} = cellfun(@asStruct,cst{i,6},'UniformOutput',false);
    end
    own = prepared(cst,dij,pln); read = dij;
    if isProb(own)
        % matRad_constraintFunctions reads an expected dose that it never fetches.
        read.physicalDose{1} = expected;
        for i = 1:rows(own)
            own{i,6}{1}.robustness = 'none';
        end
    end
    problem = problemOver(slots,scenProb);
    c = matRad_constraintFunctions(problem,plans(:,k),read,own);
    [low,high] = matRad_getConstraintBounds(problem,own);
    low(low == 0) = -Inf;
    slack(k) = min([c - low; high - c]);
end

% Octave cannot save objects, so they go as the plugin sends them.
objects = matRad_invRobPlainData(objects); pln = matRad_invRobPlainData(pln); cst = structs{1};
save -binary forms.mat structs objects
save -binary model.mat dij cst pln
phased = struct('model','nomScen','ctScenProb',[1 0.7; 2 0.3]);
phaseProb = matRad_ScenarioModel.create(phased,struct('numOfCtScen',2)).scenProb;
save -v6 out.mat values slack scenProb phaseProb
"""


def cell(items, shape=(1, -1)):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape)


def as_struct(goal):
    fields = {"className": goal.class_name, "parameters": cell(goal.parameters)}
    fields |= {"robustness": goal.robustness} | ({"penalty": goal.penalty} if goal.penalty else {})
    return fields | ({"objective": as_struct(goal.objective)} if goal.objective else {})


def as_cells(cases):
    return cell([cell([cell(list(map(as_struct, own))) for own in c], (-1, 1)) for c in cases])


def grid(step, shape):
    y, x, z = (step * (np.arange(count) - (count - 1) / 2) + 0.1 * step for count in shape)
    places = np.column_stack([axis.ravel("F") for axis in np.meshgrid(x, y, z)])
    sizes = {"dimensions": np.array(shape, float), "resolution": dict.fromkeys("xyz", step)}
    return {"x": x, "y": y, "z": z} | sizes, places


def save_case(path, rng):
    """A target and an organ that overlap, in a body, under 30 spots and nine scenarios."""
    (ct_grid, fine), (dose_grid, coarse) = grid(2.0, (10, 14, 5)), grid(3.0, (6, 9, 3))
    spots = rng.uniform([-11, -7, -3], [11, 7, 3], (30, 3))
    doses = np.full((1, 7, 3), None)
    doses.fill(np.zeros((0, 0)))
    for slot in [(0, shift, 0) for shift in range(7)] + [(0, 0, 1), (0, 0, 2)]:
        moved = spots + any(slot) * rng.normal(0, 0.25, 3)
        spread = np.exp(-np.square(coarse[:, None] - moved).sum(axis=2) / 40)
        doses[slot] = sp.csc_array(spread * rng.uniform(0.97, 1.03, spread.shape))
    rows = [
        ("PTV", "TARGET", np.linalg.norm(fine - [-3, 0, 0], axis=1) < 6),
        ("Cord", "OAR", np.linalg.norm(fine - [5, 1, 0], axis=1) < 6),
        ("Body", "OAR", np.abs(fine[:, 1]) < 8),
    ]
    cst = []
    for number, (name, kind, inside) in enumerate(rows):
        tissue = {"Priority": number + 1.0, "alphaX": 0.1, "betaX": 0.05}
        cst += [number, name, kind, cell([np.flatnonzero(inside)[:, None] + 1.0]), tissue, cell([])]
    dij = {"ctGrid": ct_grid, "doseGrid": dose_grid, "physicalDose": doses, "RBE": 1.1}
    pln = {"numOfFractions": float(FRACTIONS), "radiationMode": "protons", "multScen": ERRORS}
    scipy.io.savemat(path, {"dij": dij, "cst": cell(cst, (3, 6)), "pln": pln})


def with_goals(case, goals):
    pairs = zip(case.structures, goals, strict=True)
    return replace(case, structures=tuple(replace(s, goals=tuple(own)) for s, own in pairs))


@pytest.fixture(scope="module")
def judged(octave, matrad_root, tmp_path_factory):
    """The case, weights for the sums, our plan under each constraint, and matRad's verdicts."""
    folder, rng = tmp_path_factory.mktemp("judged"), np.random.default_rng(11)
    save_case(folder / "case.mat", rng)
    case, w, plans = load_case(folder / "case.mat"), rng.uniform(0.5, 1.9, 30), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InvRobWarning)
        for name, goals in BOUNDED.items():
            plans[name] = optimize(with_goals(case, goals), ON_DOSE_GRID).w
    asked = {"sums": as_cells(SUMS.values()), "bounded": as_cells(BOUNDED.values())}
    asked |= {"w": w[:, None], "plans": np.column_stack(list(plans.values()))}
    scipy.io.savemat(folder / "asked.mat", asked)
    shutil.copy(plugin_folder() / "private/matRad_invRobPlainData.m", folder)
    run_octave(octave, folder, IN_MATRAD, matrad=matrad_root)
    out = scipy.io.loadmat(folder / "out.mat", squeeze_me=True)
    return SimpleNamespace(
        folder=folder,
        case=case,
        w=w,
        values=dict(zip(SUMS, out["values"], strict=True)),
        slack=dict(zip(BOUNDED, out["slack"], strict=True)),
        probabilities=out["scenProb"],
        phase_probabilities=out["phaseProb"],
        forms=read_variables(folder / "forms.mat"),
    )


@pytest.mark.parametrize("name", SUMS)
def test_our_value_is_that_of_matrads_objective_function(judged, name):
    case = with_goals(judged.case, SUMS[name])
    protocol, level = as_marked(case, exact_protocol(case, ON_DOSE_GRID))
    ours = penalised_sum(Problem.of(case, protocol), level, False).value(Products(judged.w), level)
    assert ours == pytest.approx(judged.values[name], rel=1e-9)


def test_the_case_tells_the_modes_apart(judged):
    for own, row in itertools.product(OBJECTIVES, (TARGET, OAR)):
        # For one goal, COWC is OWC.
        values = [judged.values[name_of(*own, mode, row)] for mode in MODES if mode != "COWC"]
        assert np.diff(np.sort(values)).min() > 1e-7 * max(values), (own, row)
    assert judged.values["all-COWC"] < (1 - 1e-7) * judged.values["all-OWC"]


@pytest.mark.parametrize("name", BOUNDED)
def test_our_plan_just_keeps_the_constraint_as_matrad_reads_it(judged, name):
    assert -1e-6 <= judged.slack[name] <= 0.02


@pytest.mark.parametrize("form", ["structs", "objects"])
def test_constraints_that_matrad_saved_are_read_as_those_planned_with(judged, form):
    for cst, goals in zip(judged.forms[form].flat, BOUNDED.values(), strict=True):
        assert [list(s.goals) for s in read_structures(cst, judged.case.ct_grid)] == goals


@pytest.mark.parametrize("workspace", ["case.mat", "model.mat"], ids=["settings", "object"])
def test_the_probabilities_are_matrads(judged, workspace):
    ours = load_case(judged.folder / workspace).probabilities
    assert ours == pytest.approx(judged.probabilities, rel=1e-12)


def test_ct_phases_count_with_the_shares_that_the_settings_give(judged):
    settings = {"model": "nomScen", "ctScenProb": np.array([[1, 0.7], [2, 0.3]])}
    ours = read_probabilities(settings, [(0, 0, 0), (1, 0, 0)])
    assert ours == pytest.approx(judged.phase_probabilities, rel=1e-12)
