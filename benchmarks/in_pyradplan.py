"""Our optimiser beside pyRadPlan's own, inside pyRadPlan, on its TG-119 and its objectives.

python benchmarks/in_pyradplan.py [--modality photons|protons] [--beams N] [--protocol FILE]

Each time is a whole call of fluence_optimization, and each value is by pyRadPlan's own formulas.
With a protocol, the bounds of the plan picked from its front are read off pyRadPlan's own result.
"""

import argparse
import time
from typing import Any

import numpy as np
import pyRadPlan
import SimpleITK
from measuring import print_row
from pyRadPlan.optimization.solvers import get_available_solvers

import matrad_invrob.pyradplan  # noqa: F401

CONTESTANTS: dict[str, dict[str, Any]] = {
    "Ours, on the dose grid": {"problem": "invrob", "protocol": {"grid": "dose"}},
    "Ours, on the CT grid": {"problem": "invrob"},
    "pyRadPlan's, with SciPy": {"problem": "nonlin_fluence", "solver": "scipy"},
    "pyRadPlan's, with IPOPT": {"problem": "nonlin_fluence", "solver": "ipopt"},
}


def flat(result: dict[str, Any]) -> np.ndarray:
    return SimpleITK.GetArrayFromImage(result["physical_dose"]).ravel()


def objective(cst: Any, dose: np.ndarray) -> float:
    each = ((goal, dose[voi.indices_numpy]) for voi in cst.vois for goal in voi.objectives)
    return sum(goal.priority * goal.compute_objective(own) for goal, own in each)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--modality", choices=["photons", "protons"], default="photons")
    parser.add_argument("--beams", type=int, default=7)
    parser.add_argument("--bixel-width", type=float, default=5, metavar="MM")
    parser.add_argument("--protocol", help="plan by this file, and race nobody")
    parser.add_argument("--robustness", type=float, default=0.5)
    args = parser.parse_args()

    ct, cst = pyRadPlan.load_tg119()
    pln = pyRadPlan.validate_pln(radiation_mode=args.modality, machine="Generic")
    pln.prop_stf = {
        "gantry_angles": np.linspace(0, 360, args.beams, endpoint=False),
        "couch_angles": np.zeros(args.beams),
        "bixel_width": args.bixel_width,
    }
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)
    print(f"{dij.total_num_of_bixels:,} beamlets, {dij.physical_dose.flat[0].nnz:,} entries")

    def timed(settings: dict[str, Any]) -> tuple[np.ndarray, float, dict[str, Any]]:
        pln.prop_opt, info, start = settings | {"display": False}, {}, time.perf_counter()
        fluence = pyRadPlan.fluence_optimization(ct, cst, stf, dij, pln, opt_info=info)
        return fluence, time.perf_counter() - start, info["result_info"]

    if args.protocol:
        settings = {"problem": "invrob", "protocol": args.protocol, "robustness": args.robustness}
        fluence, seconds, info = timed(settings)
        print(f"{info['front']} in {seconds:.1f} s, and a plan with r = {info['r']:.3f}")
        dose = flat(dij.compute_result_ct_grid(fluence))
        print_row("In pyRadPlan's result", "Least (Gy)", "Mean", "Greatest", head=True)
        for voi in cst.vois:
            own = dose[voi.indices_numpy]
            print_row(voi.name, *(f"{value:.4f}" for value in (own.min(), own.mean(), own.max())))
        return
    on_ct = cst.apply_overlap_priorities()
    on_dose_grid = on_ct.resample_on_new_ct(ct.resample_to_grid(dij.dose_grid))
    print_row("Optimiser", "Seconds", "Objective on the dose grid", "On the CT grid", head=True)
    for title, settings in CONTESTANTS.items():
        if "solver" in settings and settings["solver"] not in get_available_solvers():
            print_row(title, "skipped: ipyopt is not installed", "", "")
            continue
        fluence, seconds, _ = timed(settings)
        coarse = objective(on_dose_grid, flat(dij.compute_result_dose_grid(fluence)))
        fine = objective(on_ct, flat(dij.compute_result_ct_grid(fluence)))
        print_row(title, f"{seconds:.1f}", f"{coarse:.1f}", f"{fine:.1f}")


if __name__ == "__main__":
    main()
