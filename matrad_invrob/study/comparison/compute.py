"""Doses of one patient under one protocol: their scorecards, and what they are drawn from."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from matrad_invrob.arrays import Matrix
from matrad_invrob.errors import InputError, warn
from matrad_invrob.goals.quantities import PhysicalDose
from matrad_invrob.matrad.goals.exact import exact_protocol
from matrad_invrob.matrad.imported import identity_in
from matrad_invrob.matrad.workspace import Workspace
from matrad_invrob.monitor import stage
from matrad_invrob.patient.case import Anatomy, Case
from matrad_invrob.planning.resolved import ResolvedGoals
from matrad_invrob.planning.scorecard import Scorecard, scorecard_of_dose
from matrad_invrob.protocol.model import Protocol, Uncertainty
from matrad_invrob.study.comparison.normalising import factor_to
from matrad_invrob.study.comparison.sources import OurPlan, Setting, Source, source_of
from matrad_invrob.study.loading import Source as Files
from matrad_invrob.study.loading import load_plan
from matrad_invrob.study.meaning import has_own_goals
from matrad_invrob.uncertainty import ErrorModel

if TYPE_CHECKING:
    from matrad_invrob.dicom.reading.folder import Scan

_PER_FRACTION = 0.5  # of the prescription: a highest dose below this is queried


@dataclass(frozen=True, eq=False)
class Comparison:
    """What ``compare`` gives. Each field has an entry for each dose, in the order given.

    ``doses`` are cubes on the CT grid, indexed [y, x, z], in Gy for the whole course. They include
    the ``factors`` of a normalisation. ``r`` is known only of our own plans, as they were made.
    """

    names: tuple[str, ...]
    scorecards: tuple[Scorecard, ...] = field(repr=False)
    doses: tuple[Matrix, ...] = field(repr=False)
    factors: tuple[float, ...]
    r: tuple[float | None, ...]
    _goals: ResolvedGoals = field(repr=False)
    _ct: Any = field(repr=False)
    _paths: tuple[os.PathLike[str], ...] = field(repr=False)  # of all that was read


def compare(
    doses: Iterable[Any],
    protocol: Protocol | None = None,
    *,
    workspace: Files = None,
    normalize: str | None = None,
) -> Comparison:
    """Judge doses of one patient with no error, on the CT grid and by the same goals.

    doses: plans, cubes in Gy for the whole course, or files. A file holds a plan, a ``resultGUI``,
        weights ``w``, or a cube ``dose``; "FILE:NAME" names another cube. A DICOM folder gives
        its RT Dose.
    protocol: by default that of the first plan, or else the goals in ``cst``.
    workspace: the patient; by default that of the first plan, or the first file with a ``cst``.
    normalize: a figure that each dose is scaled to, such as "PTV D95=70".
    """
    if isinstance(doses, str | os.PathLike | np.ndarray) or not isinstance(
        protocol, Protocol | None
    ):
        raise InputError("expected a list of plans or files, and a Protocol from load_protocol.")
    files = [workspace] if isinstance(workspace, str | os.PathLike) else workspace
    patient = _patient(files) if files and not isinstance(files, Case) else files or None
    sources = [_source(own, number, patient) for number, own in enumerate(doses, 1)]
    if not sources:
        raise InputError("there is nothing to compare. Give at least one plan or dose.")
    plans = [source.plan for source in sources if source.plan]
    protocol = protocol or (plans[0]._problem.protocol if plans else Protocol())
    patient = patient or (plans[0]._problem.case if plans else _first_patient(sources))
    setting, protocol = _setting(patient, protocol)
    with stage("judging the doses"):
        goals = _goals(setting, protocol)
        given = [source.dose(setting) for source in sources]
        names = _distinct(sources)
        pairs = zip(names, given, strict=True)
        factors = [1.0 if normalize is None else factor_to(goals, normalize, *p) for p in pairs]
        scaled = [factor * dose for factor, dose in zip(factors, given, strict=True)]
        cards = [scorecard_of_dose(goals, dose) for dose in scaled]
    for name, dose in zip(names, scaled, strict=True):
        if dose.max() < _PER_FRACTION * (goals.prescription or 0.0):
            warn(
                f"The highest dose of {name} is {dose.max():.3g} Gy. A cube must be for the whole "
                "course; one per fraction can be normalised."
            )
    paths = [own.path for own in sources if own.path]
    paths += [path for plan in plans for path in plan._problem.case.paths]
    return Comparison(
        names,
        tuple(cards),
        tuple(dose.reshape(setting.anatomy.ct_grid.shape, order="F") for dose in scaled),
        tuple(factors),
        tuple(own.plan.r if own.plan and not normalize else None for own in sources),
        goals,
        setting.ct,
        tuple(paths),
    )


def _source(given: Any, number: int, patient: Any) -> Source:
    """A plan is read with the workspace that is given if it is its own, and else with its own."""
    if isinstance(patient, Case):
        try:
            return source_of(given, number, partial(_opened, patient))
        except InputError as error:
            try:
                return source_of(given, number, partial(_opened, None))
            except InputError:
                raise error from None
    return source_of(given, number, partial(_opened, None))


def _opened(workspace: Files, name: str, path: Path) -> OurPlan:
    return OurPlan.of(name, path, load_plan(path, workspace))


def _patient(files: Sequence[Any]) -> "Case | Scan":
    from matrad_invrob.dicom.reading.folder import Folder, Scan

    if len(files) == 1 and os.path.isdir(files[0]):  # noqa: PTH112
        return Folder(files[0]).for_doses()
    found = Workspace(files)
    if not found.lacks():
        return found.take_case()
    if "cst" not in found.names or (grid := found.ct_grid()) is None:
        raise InputError(f"{', '.join(map(str, files))}: a patient needs ct and cst.")
    anatomy = Anatomy(found.structures(grid), grid, grid)
    return Scan(anatomy, found.hounsfield(grid), identity_in(files), {})


def _first_patient(sources: Sequence[Source]) -> "Case | Scan":
    for own in filter(None, (source.patient() for source in sources)):
        return _patient([own]) if isinstance(own, os.PathLike) else own
    raise InputError("none of these has the patient's ct and cst. Give them with --workspace.")


def _setting(patient: Any, protocol: Protocol) -> tuple[Setting, Protocol]:
    def frame() -> str:
        own = identity_in(patient.paths) if isinstance(patient, Case) else patient.identity
        return own.get("FrameOfReferenceUID", "")

    case = patient if isinstance(patient, Case) else None
    anatomy, ct = (case._anatomy, case.ct) if case else (patient.anatomy, patient.hounsfield)
    if case and not has_own_goals(protocol) and any(own.goals for own in case.structures):
        protocol = exact_protocol(case, protocol)
    return Setting(anatomy, ct, case, protocol._quantities.shown, frame), protocol


def _goals(setting: Setting, protocol: Protocol) -> ResolvedGoals:
    """On the CT grid. What the patient's dij does not reach is left out of all doses alike."""
    anatomy, case = setting.anatomy, setting.case
    protocol = protocol._changed(grid="ct", uncertainty=Uncertainty())
    protocol = protocol.resolved(own.name for own in anatomy.structures)
    if case is None or protocol.unreachable == "error":
        return ResolvedGoals.resolve(anatomy, protocol, lambda _: ())
    model = ErrorModel(case, dict(protocol.uncertainty), True, PhysicalDose(), protocol.source)
    return ResolvedGoals.resolve(anatomy, protocol, model.reaches)


def _distinct(sources: Sequence[Source]) -> tuple[str, ...]:
    """Files of one name are told apart by their folders, or else by their places in the list."""
    names = [source.name for source in sources]
    for way in ("{folder}/{name}", "{name} ({number})"):
        counts = Counter(names)
        for k, (name, source) in enumerate(zip(names, sources, strict=True)):
            if counts[name] > 1:
                folder = source.path.absolute().parent.name if source.path else ""
                names[k] = way.format(folder=folder, name=source.name, number=k + 1)
    return tuple(names)
