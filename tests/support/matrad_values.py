"""Two small cases and the values that matRad computes for them, with none of the product.

    MATRAD_ROOT=path/to/matRad python -m tests.support.matrad_values

writes tests/data/matrad again: dij and pln of each case, and values.json. That holds the
structures, the weights, and a list of questions to matRad, each with its answer under "matRad".
"""

import itertools
import json
import math
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from tests.support import DATA
from tests.support.workspaces import cell, goal, run_octave, save

FOLDER, VERSION = DATA / "matrad", 1
FRACTIONS, SPOTS = 5.0, 16
KINDS = {"PTV": "TARGET", "Cord": "OAR", "Body": "OAR"}
OBJECTIVE_MARKS = ["none", "STOCH", "PROB", "VWWC", "VWWC_INV", "COWC", "OWC"]
CONSTRAINT_MARKS = ["none", "PROB", "VWWC", "VWWC_INV"]  # matRad refuses the others
OBJECTIVES = [
    ("SquaredDeviation", 40),
    ("SquaredOverdosing", 30),
    ("SquaredUnderdosing", 50),
    ("MeanDose", 20, 1),
    ("MeanDose", 65, 1),
    ("MeanDose", 20, 2),
    ("MeanDose", 65, 2),
    ("EUD", 20, 4),
    ("EUD", 65, 4),
    ("EUD", 20, -6),
    ("EUD", 65, -6),
    ("EUD", 65, 0.5),
    ("MinDVH", 55, 80),
    ("MaxDVH", 20, 30),
]
# Each has one side, which the weights keep.
CONSTRAINTS = [
    ("MinMaxDose", 5, math.inf, 2),
    ("MinMaxDose", 0, 80, 2),
    ("MinMaxMeanDose", 10, math.inf),
    ("MinMaxMeanDose", 0, 70),
    ("MinMaxEUD", -6, 8, math.inf),
    ("MinMaxEUD", 3, 8, math.inf),
    ("MinMaxEUD", 4, 0, 75),
    ("MinMaxEUD", 0.5, 0, 75),
    ("MinMaxDVH", 40, 5, 100),
    ("MinMaxDVH", 40, 0, 95),
]
BOUNDED_OBJECTIVES = [
    ("SquaredDeviation", 40),
    ("SquaredOverdosing", 30),
    ("SquaredUnderdosing", 50),
    ("MeanDose", 20, 1),
    ("MeanDose", 65, 2),
    ("EUD", 20, 4),
    ("MinDVH", 55, 80),
    ("MaxDVH", 20, 30),
]
# The priorities of the structures, and those that have a goal.
OVERLAPS = {
    "in order": ((1, 2, 3), KINDS),
    "organ first": ((2, 1, 3), KINDS),
    "a tie at the top": ((1, 1, 2), KINDS),
    "a tie below": ((1, 2, 2), KINDS),
    "all tied": ((1, 1, 1), KINDS),
    "a winner with no goal": ((1, 2, 3), ["Cord", "Body"]),
}

_SCRIPT = """
matRad_cfg = MatRad_Config.instance(); matRad_cfg.logLevel = 1;
load asked.mat

function made = instance(given,fractions)
    if isfield(given,'objective')
        made = DoseConstraints.matRad_DoseConstraintFromObjective( ...
            given.objective,given.parameters{:});
        made.robustness = given.robustness;
    else
        made = matRad_DoseOptimizationFunction.createInstanceFromStruct(given);
    end
    made = made.setDoseParameters(made.getDoseParameters() / fractions);
end

function cst = onDoseGrid(cst,dij)
    cst = matRad_resizeCstToGrid(cst,dij.ctGrid.x,dij.ctGrid.y,dij.ctGrid.z, ...
        dij.doseGrid.x,dij.doseGrid.y,dij.doseGrid.z);
end

% cst as matRad's optimiser gets it, and whether a goal is marked PROB.
function [cst,isProb] = planned(cst,dij,pln)
    isProb = false;
    for i = 1:rows(cst)
        for j = 1:numel(cst{i,6})
            isProb |= strcmp(cst{i,6}{j}.robustness,'PROB');
            cst{i,6}{j} = instance(cst{i,6}{j},pln.numOfFractions);
        end
    end
    cst = onDoseGrid(matRad_setOverlapPriorities(cst),dij);
end

function problem = problemFor(slots,probabilities)
    projection = matRad_ConstantRBEProjection();
    projection.scenarios = slots; projection.scenarioProb = probabilities;
    problem = matRad_OptimizationProblem(projection);
    problem.useMaxApprox = 'none';
end

load protons.mat
probabilities = matRad_ScenarioModel.create(pln.multScen,struct('numOfCtScen',1)).scenProb;
slots = find(~cellfun(@isempty,dij.physicalDose))';

% matRad 3.2.2 fails to compute the moments that PROB needs, so it is handed them.
shares = probabilities / sum(probabilities);
doses = cell2mat(reshape(cellfun(@full,dij.physicalDose(slots),'UniformOutput',false),1,1,[]));
expected = sum(doses .* reshape(shares,1,1,[]),3);

for k = 1:numel(objectives)
    [cst,isProb] = planned(objectives{k},dij,pln); read = dij;
    if isProb
        read.physicalDoseExp = {expected};
        read.physicalDoseOmega = repmat({0},rows(cst),1);
        for i = 1:rows(cst)
            for s = 1:numel(slots)
                apart = doses(cst{i,4}{1},:,s) - expected(cst{i,4}{1},:);
                read.physicalDoseOmega{i} += shares(s) * apart' * apart;
            end
        end
    end
    problem = problemFor(merge(isProb,1,slots),probabilities);
    out.objectives{k}.value = matRad_objectiveFunction(problem,w,read,cst);
end

for k = 1:numel(constraints)
    [cst,isProb] = planned(constraints{k},dij,pln); read = dij;
    if isProb
        % Its constraint function never fetches the expected dose, so that stands as the nominal.
        read.physicalDose{1} = expected;
        for i = 1:rows(cst)
            cst{i,6}{1}.robustness = 'none';
        end
    end
    problem = problemFor(slots,probabilities);
    c = matRad_constraintFunctions(problem,w,read,cst);
    [lower,upper] = matRad_getConstraintBounds(problem,cst);
    out.constraints{k} = struct('least',min(c),'most',max(c),'lower',lower(1),'upper',upper(1));
end

for k = 1:numel(overlaps)
    load([overlapCases{k} '.mat']);
    cst = overlaps{k};
    out.overlaps{k} = struct('whole',{[onDoseGrid(cst,dij){:,4}]}, ...
        'dose',{[planned(cst,dij,pln){:,4}]},'ct',{[matRad_setOverlapPriorities(cst){:,4}]});
end

for k = 1:numel(cubes)
    load([cubeCases{k} '.mat']);
    cube = pln.numOfFractions * matRad_calcCubes(w,dij).(quantities{k});
    dvh = matRad_calcDVH(cubes{k},cube,'cum',levels);
    qi = matRad_calcQualityIndicators(cubes{k},pln,cube,[20 40],[2 50 95 98]);
    out.cubes{k} = struct('cube',cube(:),'dvh',vertcat(dvh.volumePoints),'indicators', ...
        {num2cell(rmfield(qi,{'name','std'}))});
end

[~,number] = matRad_version();
release = sprintf('%d.%d.%d',number.major,number.minor,number.patch);
save -v6 out.mat out probabilities release
"""


def stored():
    """What values.json holds."""
    values = json.loads((FOLDER / "values.json").read_text("utf-8"))
    assert values["version"] == VERSION
    return values


def cst_of(structures, question):
    """The structures with a question's goals and priorities, as matRad holds them."""

    def struct(kind, parameters, objective=None, **more):
        package = "DoseObjectives" if "penalty" in more else "DoseConstraints"
        more |= {"objective": struct(**objective)} if objective else {}
        return goal(f"{package}.matRad_{kind}", *map(float, parameters), **more)

    table = np.empty((len(structures), 6), object)
    for row, (name, voxels) in enumerate(structures.items()):
        priority = float(question.get("priorities", (1, 2, 3))[row])
        tissue = {"Priority": priority, "alphaX": 0.1, "betaX": 0.05}
        goals = cell(*(struct(**own) for own in question.get("goals", {}).get(name, ())))
        indices = cell(np.array(voxels, float)[:, None])
        table[row] = cell(float(row), name, KINDS[name], indices, tissue, goals)[0]
    return table


def answered(values, octave, folder):
    """The values, with what the matRad in MATRAD_ROOT answers. ``folder`` is for scratch."""
    groups = {key: values[key].values() for key in _GROUPS}
    asked = {
        key: cell(*(cst_of(values["structures"], question) for question in questions))
        for key, questions in groups.items()
    } | {
        "w": np.array(values["w"])[:, None],
        "levels": np.array(values["levels"]),
        "overlapCases": cell(*(question["case"] for question in groups["overlaps"])),
        "cubeCases": cell(*(question["case"] for question in groups["cubes"])),
        "quantities": cell(*(question["quantity"] for question in groups["cubes"])),
    }
    save(folder / "asked.mat", asked)
    for case in FOLDER.glob("*.mat"):
        shutil.copy(case, folder)
    run_octave(octave, folder, _SCRIPT, matrad_root=True)
    result = scipy.io.loadmat(folder / "out.mat", simplify_cells=True)
    answers = {
        key: {
            name: question | {"matRad": _plain(answer)}
            for (name, question), answer in zip(values[key].items(), own, strict=True)
        }
        for key, own in result["out"].items()
    }
    facts = {"matRadVersion": result["release"], "probabilities": _plain(result["probabilities"])}
    return values | facts | answers


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_plain(own) for own in value]
    return int(value) if float(value).is_integer() else float(f"{value:.13g}")


def _grid(shape, steps, offset):
    """matRad's struct of a grid, and the (x, y, z) of its voxels. Both arguments go y, x, z."""
    y, x, z = (s * (np.arange(n) - (n - 1) / 2) + offset for n, s in zip(shape, steps, strict=True))
    sizes = {"dimensions": np.array(shape, float), "numOfVoxels": float(math.prod(shape))}
    sizes["resolution"] = dict(zip("yxz", map(float, steps), strict=True))
    places = np.column_stack([axis.ravel("F") for axis in np.meshgrid(x, y, z)])
    return {"x": x, "y": y, "z": z} | sizes, places


def _save_cases(rng):
    """Protons under nine scenarios, and photons on a dose grid that leaves the CT along z."""
    ct_grid, places = _grid((9, 13, 4), (2, 2, 2.5), 0.0)
    spots = rng.uniform([-10, -6, -3], [10, 6, 3], (SPOTS, 3))

    def dose(voxels, error=0.0):
        squares = np.square(voxels[:, None] - spots - rng.normal(0, error, 3)).sum(axis=2)
        noisy = np.exp(-squares / 50) * rng.uniform(0.97, 1.03, squares.shape)
        return sparse.csc_array(np.round(noisy * 4096) / 4096)

    common = {"ctGrid": ct_grid, "numOfBeams": 1.0, "beamNum": np.ones((SPOTS, 1))}
    dose_grid, voxels = _grid((6, 8, 3), (3, 3, 3), 0.3)
    doses = cell(*[np.zeros((0, 0))] * 21, shape=(1, 7, 3))
    for shift, stretch in [*((shift, 0) for shift in range(7)), (0, 1), (0, 2)]:
        doses[0, shift, stretch] = dose(voxels, 0.3 * bool(shift or stretch))
    # matRad weighs scenarios by their densities, which small deviations keep near 1.
    errors = {"model": "wcScen", "shiftSD": [[0.5, 0.6, 0.7]], "rangeAbsSD": 0.8, "wcSigma": 1.5}
    dij = common | {"doseGrid": dose_grid, "physicalDose": doses, "RBE": 1.1}
    pln = {"numOfFractions": FRACTIONS, "radiationMode": "protons", "multScen": errors}
    save(FOLDER / "protons.mat", {"dij": dij, "pln": pln})

    dose_grid, voxels = _grid((5, 7, 3), (3.5, 3, 4), -0.4)
    dij = common | {"doseGrid": dose_grid, "physicalDose": cell(dose(voxels))}
    pln = {"numOfFractions": FRACTIONS, "radiationMode": "photons"}
    save(FOLDER / "photons.mat", {"dij": dij, "pln": pln})
    inside = {
        "PTV": np.linalg.norm(places - [-3, 0, 0], axis=1) < 6,
        "Cord": np.linalg.norm(places - [4, 1, 0], axis=1) < 6,
        "Body": np.abs(places[:, 1]) < 7,
    }
    return {name: (np.flatnonzero(own) + 1).tolist() for name, own in inside.items()}


def _objective(kind, *parameters, penalty=3.0, mark="none"):
    return {"kind": kind, "parameters": parameters, "penalty": penalty, "robustness": mark}


def _before_plain_goals(structure, first):
    """With light goals on all structures, so that each takes its voxels from those below."""
    plain = _objective("SquaredOverdosing", 10, penalty=0.01)
    return {"goals": {name: [first] * (name == structure) + [plain] for name in KINDS}}


def _named(*parts):
    return " ".join(map(str, parts))


def _places(marks):
    """Each mark on the target, and on the organ those that read an organ otherwise."""
    return [("PTV", mark) for mark in marks] + [("Cord", "VWWC"), ("Cord", "VWWC_INV")]


def _objectives():
    for own, (structure, mark) in itertools.product(OBJECTIVES, _places(OBJECTIVE_MARKS)):
        first = _objective(*own, mark=mark)
        yield _named(structure, *own, mark), _before_plain_goals(structure, first)
    # COWC joins goals across structures, and PROB adds the variance for a first goal only.
    for mark in OBJECTIVE_MARKS:
        goals = {
            name: [_objective(*own, penalty=row + 1.0, mark=mark) for own in OBJECTIVES[row::3]]
            for row, name in enumerate(KINDS)
        }
        yield _named("all", mark), {"goals": goals}


def _constraints():
    bounds = {_named(*own): {"kind": own[0], "parameters": own[1:]} for own in CONSTRAINTS}
    for own in BOUNDED_OBJECTIVES:
        bound = {"kind": "DoseConstraintFromObjective", "parameters": (90, 0.5)}
        bounds[_named("FromObjective", *own)] = bound | {"objective": _objective(*own)}
    for name, (structure, mark) in itertools.product(bounds, _places(CONSTRAINT_MARKS)):
        first = bounds[name] | {"robustness": mark}
        yield _named(structure, name, mark), _before_plain_goals(structure, first)


def _overlaps():
    for case, name in itertools.product(["protons", "photons"], OVERLAPS):
        order, owners = OVERLAPS[name]
        goals = {owner: [_objective("SquaredDeviation", 40)] for owner in owners}
        yield _named(case, name), {"case": case, "priorities": order, "goals": goals}


def _cubes():
    for case, quantity in [
        ("photons", "physicalDose"),
        ("protons", "physicalDose"),
        ("protons", "RBExDose"),
    ]:
        yield _named(case, quantity), {"case": case, "quantity": quantity}


_GROUPS = {
    "objectives": _objectives,
    "constraints": _constraints,
    "overlaps": _overlaps,
    "cubes": _cubes,
}


def _text(values):
    """JSON with a line for each question, so that a diff shows which answers changed."""

    def lines(table, write):
        return "{\n" + ",\n".join(f'"{key}": {write(key, table[key])}' for key in table) + "\n}"

    def entry(key, value):
        return lines(value, entry) if key in _GROUPS else json.dumps(value, separators=(",", ":"))

    return lines(values, entry) + "\n"


def main():
    octave = shutil.which("octave-cli") or shutil.which("octave")
    if not octave or not Path(os.environ.get("MATRAD_ROOT", ""), "matRad_rc.m").is_file():
        sys.exit("This needs Octave on the path, and matRad's folder in MATRAD_ROOT.")
    FOLDER.mkdir(exist_ok=True)
    rng = np.random.default_rng(5)
    values = {"version": VERSION, "matRadVersion": None, "structures": _save_cases(rng)}
    values |= {"w": rng.uniform(0.8, 2.2, SPOTS).round(3).tolist(), "probabilities": None}
    values |= {"levels": np.arange(0, 70, 2.5).tolist()}
    values |= {key: dict(questions()) for key, questions in _GROUPS.items()}
    with tempfile.TemporaryDirectory() as scratch:
        values = answered(values, octave, Path(scratch))
    (FOLDER / "values.json").write_text(_text(values), "utf-8")


if __name__ == "__main__":
    main()
