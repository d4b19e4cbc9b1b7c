"""One self-contained page about a front or a plan."""

import base64
import datetime
import math
import platform
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from matrad_invrob.errors import InputError
from matrad_invrob.files import PathLike, atomic_write, check_writable, make_folder
from matrad_invrob.planning.problem import TOLERANCE_GY, Problem
from matrad_invrob.study.front import Front
from matrad_invrob.study.optimum import Optimum
from matrad_invrob.study.plan import Plan
from matrad_invrob.views import tables
from matrad_invrob.views.figures.dose import dose_figure
from matrad_invrob.views.figures.drawing import FORMATS, rendered
from matrad_invrob.views.figures.dvh import dvh_figure
from matrad_invrob.views.figures.front import front_figure, price_figure, save_figure

_PACKAGES = ("matrad-invrob", "numpy", "scipy", "highspy", "matplotlib")


def save_report(subject: Front | Plan, path: PathLike, folder: PathLike | None = None) -> None:
    """Write an HTML page that needs no other file and no network.

    That of a front also shows the plan that it opens at. ``folder``, which is made if need be,
    gets the figures as PNG, PDF and SVG, and the numbers as CSV.
    """
    if not isinstance(subject, Front | Plan):
        raise InputError("expected a Front or a Plan, as load_front and load_plan return.")
    if folder is not None:
        make_folder(folder)
    check_writable(path)
    front, plan = (subject, subject.pick()) if isinstance(subject, Front) else (None, subject)
    facts = {} if front is None else _front_facts(front, plan)
    figures = {"dvh": dvh_figure(plan), "dose": dose_figure(plan)}
    if front is not None:
        figures["front"] = front_figure(front, plan)
        if front.objective_names and front.r.max() > 0:
            figures["price"] = price_figure(front, plan)
    page = _template().render(
        **facts,
        plan=plan,
        is_optimum=isinstance(plan, Optimum),
        uncovered=_uncovered(plan),
        summed_goals=tables.summed_goals,
        is_cut=plan._problem.is_penalised and plan._problem.protocol.overlap == "priority",
        aims=plan._problem.aims,
        protocol=plan._problem.protocol,
        case=plan._problem.case,
        case_facts=_case_facts(plan._problem),
        indicators=tables.indicator_bands(plan),
        images={name: _image(figure, name) for name, figure in figures.items()},
        versions={"Python": platform.python_version()}
        | {p: metadata.version(p) for p in _PACKAGES},
        today=datetime.date.today().isoformat(),
    )
    with atomic_write(path) as stream:
        stream.write(page.encode(errors="replace"))
    if folder is not None:
        _save_parts(Path(folder), figures, front, plan)


def _save_parts(folder: Path, figures: dict[str, Figure], front: Front | None, plan: Plan) -> None:
    for name, figure in figures.items():
        for kind in FORMATS:
            save_figure(figure, folder / f"{name}.{kind}")
    tables.save_dvh_csv(plan, folder / "dvh.csv")
    tables.save_indicators_csv(plan, folder / "indicators.csv")
    if front is not None:
        tables.save_front_csv(front, folder / "front.csv")


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    # Adding 0 keeps a margin of -1e-9 Gy from being shown as -0.00.
    environment.filters["fixed"] = lambda value, digits=2: f"{round(value, digits) + 0:.{digits}f}"
    source = resources.files(__package__) / "report.html"
    return environment.from_string(source.read_text(encoding="utf-8"))


def _front_facts(front: Front, plan: Plan) -> dict[str, Any]:
    # The page says that every plan holds, which a file's word is not enough for.
    program = front._problem.program
    for number, (w, level) in enumerate(zip(front.w.T, front.r, strict=True), 1):
        if not program.admits(w, level):
            raise InputError(
                f"plan {number} of the front misses a bound by more than {TOLERANCE_GY:g} Gy at "
                f"r = {level:g}. The file was changed: compute the front again."
            )
    levels = [share * front.r.max() for share in (0, 0.25, 0.5, 0.75, 1)]
    return {
        "front": front,
        "gap": math.ceil(front.gap * 1e4 - 1e-6) / 1e4 if math.isfinite(front.gap) else None,
        "prices": list(zip(levels, front.price(levels, plan).T, strict=True)),
        "points": list(zip(front.r, front.objectives.T, strict=True)),
        "relaxed": front.r_relaxed,
        "own_prices": front._price,
        "is_home": front._archive.home is not None,
    }


def _uncovered(plan: Plan) -> list[str]:
    """The goals of an optimum that count with no error."""
    if not isinstance(plan, Optimum):
        return []
    return [goal.label for goal in plan._problem.goals if goal.label not in plan.covered]


def _case_facts(problem: Problem) -> dict[str, str]:
    case, grid = problem.case, problem.model.grid
    rbe = problem.model.scale / case.fractions
    return {
        # Folder names often tell who the patient is.
        "Workspace": ", ".join(path.name for path in case.paths) or "not read from a file",
        "Checksum (SHA-256)": problem.checksum,
        "Radiation": f"{case.modality}, {case.dose.shape[1]:,} beamlets",
        "Doses": f"Gy for the whole course of {case.fractions:g} fractions, "
        + ("physical" if math.isclose(rbe, 1) else f"times a constant RBE of {rbe:g}"),
        "Bounds hold on": f"the {'CT' if problem.protocol.grid == 'ct' else 'dose'} grid, "
        f"{' x '.join(map(str, grid.shape))} voxels",
        "r = 1": problem.model.describe(1.0),
    }


def _image(figure: Figure, name: str) -> str:
    """A data address. The slices are pixels anyway, and smaller as such."""
    kind, media = ("png", "png") if name == "dose" else ("svg", "svg+xml")
    return f"data:image/{media};base64,{base64.b64encode(rendered(figure, kind, 220)).decode()}"
