"""What each strength of ``smooth`` costs, and what it gains in a dose that the plan never saw.

python benchmarks/smoothing.py COARSE.mat FINE.mat [PROTOCOL] [--robustness R] [--strengths ...]

Both workspaces have the same beams, as after ``matrad-invrob dij COARSE.mat --dose-grid 3``.
Plans are made on the first, and their dose is taken again from the second.
"""

import argparse
import warnings

import numpy as np
from measuring import print_row

from matrad_invrob import Case, Plan, Protocol, load_case, load_protocol, optimize
from matrad_invrob.arrays import Vector
from matrad_invrob.patient.grids import Resampler


def hidden(plan: Plan, fine: Case) -> float:
    """The most by which the fine dose in a target differs from the planned one, in Gy."""
    dose = Resampler(fine.dose_grid, fine.ct_grid).apply(fine.fractions * (fine.dose @ plan.w))
    voxels = np.concatenate([own.voxels for own in fine.structures if own.kind == "TARGET"])
    return float(np.abs(dose - plan.dose().ravel("F"))[voxels].max())


def sweep(case: Case, w: Vector) -> float:
    """The least total weight of segments that give a fluence."""
    total = 0.0
    for beam in case.beams:
        x, z = (np.round((at - at.min()) / beam.width).astype(int) for at in (beam.x, beam.z))
        field = np.zeros((x.max() + 1, z.max() + 1))
        field[x, z] = w[beam.columns]
        total += np.diff(field, axis=0, prepend=0).clip(0).sum(axis=0).max()
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("coarse")
    parser.add_argument("fine")
    parser.add_argument("protocol", nargs="?")
    parser.add_argument("--robustness", type=float)
    parser.add_argument("--strengths", type=float, nargs="+", default=[0, 0.3, 1, 3, 10])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    case, fine = load_case(args.coarse), load_case(args.fine)
    protocol = load_protocol(args.protocol) if args.protocol else Protocol()
    print_row(
        "smooth", "Objectives (Gy)", "Hidden in a target (Gy)", "Weight of a sweep", head=True
    )
    for strength in args.strengths:
        beamlets = protocol.beamlets.model_copy(update={"smooth": strength})
        plan = optimize(case, protocol._changed(beamlets=beamlets), robustness=args.robustness)
        objectives = ", ".join(f"{value:.2f}" for value in plan.objectives)
        figures = hidden(plan, fine), sweep(case, plan.w)
        print_row(f"{strength:g}", objectives, *(f"{figure:.1f}" for figure in figures))


if __name__ == "__main__":
    main()
