"""pyRadPlan as a host. Importing this package makes "invrob" one of its planning problems.

    pln.prop_opt = {"problem": "invrob", "protocol": "p.toml", "robustness": 0.5}
    fluence = fluence_optimization(ct, cst, stf, dij, pln)

For fronts, ``case_from`` gives a ``Case``, and ``fluence_of`` a plan's weights for pyRadPlan.
"""

import importlib.util

if importlib.util.find_spec("pyRadPlan") is None:
    raise ModuleNotFoundError(
        'pyRadPlan is not installed. In a clone of matrad-invrob, run: pip install ".[pyradplan]"',
        name="pyRadPlan",
    )

from pyRadPlan.optimization.problems import register_problem

from matrad_invrob.pyradplan.case import case_from
from matrad_invrob.pyradplan.problem import InvRobProblem, fluence_of

__all__ = ["case_from", "fluence_of"]

register_problem(InvRobProblem)
