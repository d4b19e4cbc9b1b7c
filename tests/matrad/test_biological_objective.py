"""matRad's objective on the weighted dose, the effect and the BED.

``MATRAD`` is what matRad_objectiveFunction gives for this case. A test with matRad confirms that.
"""

import numpy as np
import pytest
import scipy.io

from matrad_invrob import Protocol, load_case
from matrad_invrob.planning.preferences.penalised_sum import penalised_sum
from matrad_invrob.program.products import Products
from matrad_invrob.study.meaning import marked_problem
from tests.support.ion_case import IonPhantom
from tests.support.octave import run_octave
from tests.support.workspaces import goal

pytestmark = pytest.mark.filterwarnings("ignore::matrad_invrob.InvRobWarning")


def wish(kind, *parameters, penalty=1.0):
    return goal(f"DoseObjectives.matRad_{kind}", *parameters, penalty=penalty)


MATRAD = {"RBExDose": 47.6479013100681, "effect": 3.6045445224970116, "BED": 282.5818068532973}
W = 0.6 + 0.5 * np.sin(np.arange(116.0))
GOALS = {
    "PTV": [wish("SquaredDeviation", 50.0, penalty=80.0), wish("SquaredUnderdosing", 70.0)],
    "Organ": [wish("SquaredOverdosing", 20.0, penalty=30.0), wish("EUD", 10.0, 4.0)],
    "Body": [wish("MeanDose", 5.0, 1.0, penalty=7.0)],
}
IN_MATRAD = """
load case.mat; load w.mat
for i = 1:rows(cst)
    for j = 1:numel(cst{i,6})
        own = matRad_DoseOptimizationFunction.createInstanceFromStruct(cst{i,6}{j});
        cst{i,6}{j} = own.setDoseParameters(own.getDoseParameters() / pln.numOfFractions);
    end
end
cst = matRad_setOverlapPriorities(cst);
dij.doseGrid.numOfVoxels = numel(dij.ax{1});
dij.ixDose = {dij.bx{1} > 0}; dij.gamma = {dij.ax{1} ./ (2 * dij.bx{1})};
values = [];
for name = {'VariableRBE','Effect','BED'}
    projection = feval(['matRad_' name{1} 'Projection']);
    projection.scenarios = 1; projection.scenarioProb = 1; projection.nominalCtScenarios = 1;
    values(end + 1) = matRad_objectiveFunction(matRad_OptimizationProblem(projection),w,dij,cst);
end
save -v6 out.mat values
"""


@pytest.mark.parametrize("quantity", MATRAD)
def test_our_value_is_matrads(quantity, tmp_path):
    case = load_case(IonPhantom(quantity=quantity).save(tmp_path / "case.mat", GOALS))
    problem = marked_problem(case, Protocol(grid="dose"), None)
    ours = penalised_sum(problem, 0.0, False).value(Products(W), 0.0)
    assert ours == pytest.approx(MATRAD[quantity], rel=1e-9)


def test_those_values_are_matrads(octave, matrad_root, tmp_path):
    IonPhantom().save(tmp_path / "case.mat", GOALS)
    scipy.io.savemat(tmp_path / "w.mat", {"w": W[:, None]})
    run_octave(octave, tmp_path, IN_MATRAD, matrad=matrad_root)
    found = scipy.io.loadmat(tmp_path / "out.mat")["values"].ravel().tolist()
    assert found == pytest.approx(list(MATRAD.values()), rel=1e-9)
