"""The paper's experiment on one workspace: the three methods, the projection, and clustering.

python benchmarks/paper.py WORKSPACE.mat PROTOCOL.toml --out results

It prints its tables, and writes them to paper.md beside the figure dvh.png and the six fronts.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from matrad_invrob import (
    Case,
    Front,
    InvRobError,
    InvRobWarning,
    Protocol,
    UnrefinedFront,
    compute_front,
    compute_unrefined_front,
    load_case,
    load_protocol,
)
from matrad_invrob.arrays import Vector
from matrad_invrob.errors import InputError, SolverError
from matrad_invrob.files import atomic_write
from matrad_invrob.goals.dvh import cumulative_dvh
from matrad_invrob.pareto.archive import SMALLEST_LEVEL_RANGE
from matrad_invrob.pareto.navigation.mixing import Mixer
from matrad_invrob.pareto.optimality import check_optimality
from matrad_invrob.planning.clustering import Clusters
from matrad_invrob.planning.convex import ConvexProblem
from matrad_invrob.planning.problem import Problem
from matrad_invrob.program.model import Program
from matrad_invrob.program.products import Products
from matrad_invrob.solvers.backends import backend_named
from matrad_invrob.solvers.working_set.results import Accuracy
from matrad_invrob.solvers.working_set.solver import Solver
from matrad_invrob.study.meaning import problem_for
from matrad_invrob.views.figures.front import save_figure

# Shares of the largest level. The inner ones avoid the steps of "levels", which would flatter it.
REFERENCE_LEVELS = (1.0, 0.77, 0.51, 0.23, 0.0)


@dataclass(frozen=True)
class Reference:
    """Pareto points as (minimised objectives, r), and the ranges that scale a gap."""

    points: list[tuple[Vector, float]]
    ranges: Vector
    level_range: float


def reference_front(program: Program, top: float, solver: Solver) -> Reference:
    """Weighted sums on all voxels, with nothing taken from the fronts but the largest level."""
    count, levels, points = len(program.objectives), top * np.array(REFERENCE_LEVELS), []

    def solve(weights: Vector, accuracy: float) -> None:
        hints: list[tuple[Vector, float]] = []
        for level in map(float, levels):
            found = solver.solve(program, weights, level, Accuracy(accuracy), hints)
            if found is None:
                raise SolverError(f"the reference solver finds r = {level:g} infeasible.")
            hints = [(found.x, level)]
            points.append((found.values, level))

    for anchor in np.eye(count):
        solve(np.maximum(anchor, 0.001), 2e-5)
    values = np.array([values for values, _ in points])
    ranges = np.maximum(np.ptp(values, axis=0), 1e-3)
    between = np.random.default_rng(0).dirichlet(np.ones(count), 3 * (count - 1))
    for weights in [[0.2, 0.8], [0.5, 0.5], [0.8, 0.2]] if count == 2 else between:
        solve(weights / ranges, 1e-4)
    return Reference(points, ranges, max(top, SMALLEST_LEVEL_RANGE))


def true_gap(front: Front, program: Program, reference: Reference) -> float:
    """The most that a reference point is ahead of the best mix, which is checked on all voxels."""
    mixer, gaps = Mixer(front._archive), []
    for values, r in reference.points:
        low, high, found = 0.0, 4.0, None
        for _ in range(18):
            middle = (low + high) / 2
            level = max(0.0, r - middle * reference.level_range)
            shares = mixer.solve(level, values + middle * reference.ranges, 0 * values)
            if shares is None:
                low = middle
            else:
                high, found = middle, (Products(mixer.x(shares)), level)
        if found is None or program.violation(*found) > 1e-5:
            return np.inf
        behind = (program.values(*found) - values) / reference.ranges
        gaps.append(max(behind.max(), (r - found[1]) / reference.level_range))
    return float(max(gaps))


def with_clustering(protocol: Protocol, enabled: bool) -> Protocol:
    clustering = protocol.clustering.model_copy(update={"enabled": enabled})
    return protocol.model_copy(update={"clustering": clustering})


def table(title: str, heads: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    cells = ([str(cell).replace("|", "\\|") for cell in line] for line in lines)
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in cells)


def projection_table(front: Front) -> str:
    """Each stored point of the relaxed front, its projection, and the paper's last step."""
    rows, relaxed = [], front.r_relaxed
    for number in np.argsort(relaxed, kind="stable"):
        values, r, program = front.objectives[:, number], front.r[number], front._problem.program
        verdict = check_optimality(program, front.w[:, number], r, Solver(), relaxed[number])
        rows.append([f"{v:.3f}" for v in (*values, relaxed[number], r, verdict.epsilon)])
    heads = [f"{name} (Gy)" for name in front.objective_names]
    heads += ["r relaxed", "r projected", "Epsilon at that r (Gy)"]
    return table("Points of the relaxed front and their projections", heads, rows)


def middle_plan(front: Front | UnrefinedFront, levels: Vector) -> int:
    """Of the most robust plans, the one nearest to the middle of the front."""
    robust = np.flatnonzero(levels == levels.max())
    values = front.objectives[:, robust]
    scaled = (values.T - values.mean(axis=1)) / (np.ptp(values, axis=1) + 1e-9)
    return int(robust[np.abs(scaled).sum(axis=1).argmin()])


def dvh_figure(problem: Problem, unrefined: UnrefinedFront, refined: Front) -> Figure:
    """A clustered plan as its super-voxels show it and as it is, beside a refined plan."""
    clusters, nominal = Clusters(problem), problem.model.nominal
    coarse = nominal.apply(unrefined.w[:, middle_plan(unrefined, unrefined.r_clustered)])
    fine = nominal.apply(refined.w[:, middle_plan(refined, refined.r)])
    names = list(dict.fromkeys(bound.structure for bound in problem.bounds))
    highest = max((coarse[problem.voxels(name)].max() for name in names), default=0.0)
    levels = np.linspace(0, 1.03 * max(highest, fine.max()), 600)
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    titles = (
        "UNREFINED plan, super-voxels",
        "The same plan, true voxels",
        "Refined plan, true voxels",
    )
    for number, name in enumerate(names):
        voxels, colour = problem.voxels(name), f"C{number}"
        shown = clusters.doses(name, coarse[voxels]), coarse[voxels], fine[voxels]
        limits = [b for b in problem.bounds if b.structure == name and b.measure.is_voxelwise]
        for axes, doses in zip(panels, shown, strict=True):
            label = " " + name.replace("$", r"\$")
            axes.plot(levels, cumulative_dvh(doses, levels), color=colour, label=label)
            for bound in limits:
                axes.axvline(bound.dose, color=colour, linestyle=":", linewidth=1)
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="Nominal dose (Gy); dotted: bounds", xlim=(0, levels[-1]))
    panels[0].set_ylabel("Volume (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def experiment(case: Case, protocol: Protocol, options: argparse.Namespace) -> Iterator[str]:
    """The tables, each as soon as it is known."""
    problem, fronts, seconds = problem_for(case, with_clustering(protocol, True)), {}, {}
    if not problem.axes:
        raise InputError(f"{options.protocol}: the experiment needs at least one objective.")
    for method in ("sdp", "levels", "exact"):
        for clustered in (False, True):
            print(f"{method}, clustering {'on' if clustered else 'off'} ...", file=sys.stderr)
            chosen, start = with_clustering(protocol, clustered), time.perf_counter()
            front = compute_front(case, chosen, method=method, tolerance=options.tolerance)
            fronts[method, clustered] = front
            seconds[method, clustered] = time.perf_counter() - start
            if front.stopped_by == "interrupt":
                raise KeyboardInterrupt
            front.save(options.out / f"{method}{'-clustered' * clustered}.mat")

    print("reference points ...", file=sys.stderr)
    solver, top = Solver(backend_named(options.reference_solver)), fronts["exact", False].r.max()
    reference = reference_front(problem.program, float(top), solver)
    rows = [
        [
            key[0] + (f" (stopped by the {front.stopped_by})" if front.stopped_by else ""),
            "on" if key[1] else "off",
            len(front),
            f"{seconds[key]:.1f}",
            f"{seconds[key] / seconds['exact', False]:.1f}",
            f"{front.gap:.3f}" + " (relaxed front)" * (key[0] == "sdp"),
            f"{true_gap(front, problem.program, reference):.3f}",
        ]
        for key, front in fronts.items()
    ]
    heads = ["Method", "Clustering", "Plans", "Seconds", "Times exact", "Proved gap", "True gap"]
    against = f"{len(reference.points)} Pareto points from {options.reference_solver}"
    yield table(f"Fronts at tolerance {options.tolerance:g}, against {against}", heads, rows)
    yield projection_table(fronts["sdp", False])

    coarse = compute_unrefined_front(case, protocol, method="sdp", tolerance=options.tolerance)
    terms = zip(
        Clusters(problem).unrefined_program(ConvexProblem(problem)).constraints,
        problem.bound_functions,
        strict=True,
    )
    rows = [
        [label, len(true), len(merged), f"{missed.min():.2f}", f"{missed.max():.2f}"]
        for label, (merged, true), missed in zip(
            coarse.bound_labels, terms, coarse.violations, strict=True
        )
    ]
    heads = ["Bound", "Rows", "Clustered", "Least true miss (Gy)", "Largest (Gy)"]
    yield table(
        f"The {len(coarse.r_clustered)} UNREFINED plans of sdp on super-voxels", heads, rows
    )
    save_figure(dvh_figure(problem, coarse, fronts["sdp", True]), options.out / "dvh.png")


def main() -> None:
    parser = argparse.ArgumentParser(description="Repeat the paper's experiment on a workspace.")
    parser.add_argument("workspace", type=Path)
    parser.add_argument("protocol", type=Path, help="its [clustering] sets the super-voxels")
    parser.add_argument("--out", type=Path, default=Path("paper-results"), metavar="DIR")
    parser.add_argument("--tolerance", type=float, default=0.04)
    parser.add_argument("--reference-solver", default="highs", help="or interior, which is faster")
    options = parser.parse_args()
    warnings.simplefilter("ignore", InvRobWarning)  # the tables tell what the notes would
    try:
        backend_named(options.reference_solver)
        case, protocol, tables = load_case(options.workspace), load_protocol(options.protocol), []
        options.out.mkdir(parents=True, exist_ok=True)
        for text in experiment(case, protocol, options):
            print(text, flush=True)
            tables.append(text)
            with atomic_write(options.out / "paper.md") as stream:
                stream.write("\n".join(tables).encode())
    except (InvRobError, OSError) as error:
        parser.exit(getattr(error, "exit_status", 2), f"Error: {error}\n")
    print(f"Wrote paper.md, dvh.png and the fronts in {options.out}.")


if __name__ == "__main__":
    main()
