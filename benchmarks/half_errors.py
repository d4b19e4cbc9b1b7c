"""Does r = 0.5 mean half the error? matRad recomputes such a plan under errors of half the size.

python benchmarks/half_errors.py FRONT [--robustness 0.5]      (needs Octave and MATRAD_ROOT)

A level interpolates dose matrices, which only approximates a smaller shift or range error. The
front's workspace must hold ct and stf, and come from a worst-case scenario model.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import print_row

from matrad_invrob import MatRadSession, Protocol, load_front
from matrad_invrob.planning.case import ErrorSizes
from matrad_invrob.planning.evaluation import goal_statuses
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.terms import Images


def errors(sizes: ErrorSizes, share: float) -> Iterator[tuple[str, dict[str, Any]]]:
    """matRad's worst-case scenarios at a share of their size: each axis and range, both ways."""
    yield "none", {}
    for sign in (share, -share):
        for axis, shift in zip("xyz", sign * sizes.shift_mm * np.eye(3), strict=True):
            yield f"{axis} {sign * sizes.shift_mm:+.3g} mm", {"shift_mm": shift}
        percent, mm = sign * sizes.range_percent, sign * sizes.range_mm
        yield f"range {percent:+.3g} % {mm:+.3g} mm", {"range_percent": percent, "range_mm": mm}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("front", type=Path)
    parser.add_argument("--robustness", type=float, default=0.5)
    args = parser.parse_args()
    front, level = load_front(args.front), args.robustness
    if front.case.error_sizes is None:
        sys.exit("pln's scenario model does not state the sizes of its errors.")
    plan = front.pick(robustness=level)
    # matRad returns dose on the CT grid, so the model is asked for the same voxels.
    settings = dict(front.protocol) | {"grid": "ct", "unreachable": "ignore"}
    shown = Problem(front.case, Protocol(**settings))
    predicted = goal_statuses(shown, Images(plan.w), level)

    misses: list[tuple[float, str]] = [(-np.inf, "")] * len(shown.bounds)
    with MatRadSession() as session:
        for name, error in errors(front.case.error_sizes, level):
            dose = session.calc_dose_forward(front.case, plan.w, **error).cube.ravel(order="F")
            for number, bound in enumerate(shown.bounds):
                value = bound.measure.of(dose[shown.goal_voxels(bound)])
                miss = value - bound.dose if bound.upper else bound.dose - value
                misses[number] = max(misses[number], (miss, name))
    print(f'Picked at r = {level:g} (true r {plan.r:.3f}), grid = "{front.protocol.grid}".')
    print("Gy by which each bound is missed on the CT grid; negative where it has room.")
    print_row(
        "Bound", f"Our model at r = {level:g}", "matRad, recomputed", "Worst error", head=True
    )
    for status, (miss, name) in zip(predicted, misses, strict=True):
        print_row(status.label, f"{-status.margin:.2f}", f"{miss:.2f}", name)


if __name__ == "__main__":
    main()
