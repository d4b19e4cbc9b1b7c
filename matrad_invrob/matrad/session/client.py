"""matRad from Python: dose-influence matrices out of it, fluences back into it."""

import functools
import os
import re
import shutil
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from matrad_invrob.arrays import Matrix, Vector
from matrad_invrob.errors import InputError, warn
from matrad_invrob.files import PathLike, atomic_write, check_writable
from matrad_invrob.matrad.imported import as_file
from matrad_invrob.matrad.plugin import plugin_folder
from matrad_invrob.matrad.session.as_read import BeamDoses, cst_of
from matrad_invrob.matrad.session.data import decoded, encoded, file_for_octave, stamp_of
from matrad_invrob.matrad.session.influence import Influence
from matrad_invrob.matrad.session.patient import Displacement, Patient
from matrad_invrob.matrad.session.pool import LocalPool, Pool
from matrad_invrob.matrad.session.process import OctaveProcess, find_octave
from matrad_invrob.matrad.session.remote import ExecutorPool
from matrad_invrob.matrad.session.setup import beam_setup, error_sizes, is_fine_grid, numbers
from matrad_invrob.matrad.workspace import load_case
from matrad_invrob.monitor import tell
from matrad_invrob.patient.case import Case

_Read = TypeVar("_Read")
_Request: TypeAlias = dict[str, Any]  # the argument of a step of invRobSession.m
_Paths: TypeAlias = Sequence[PathLike]
_START_SECONDS = 120.0
_PROGRESS = re.compile(r"(Beam|Shift scenario) \d+ of \d+")
_OWN_NOTE = "note: "
# Those left out come with every calculation that keeps matRad's defaults.
_WARNING = re.compile(
    r"warning: (?!Using default |Kernel Cut-Off 'Inf|Could not find MCsquare)(.+)"
)


class _UnreadableError(InputError):
    """Octave cannot load a file, which the engine may still be able to."""


@dataclass(frozen=True, eq=False)
class MatRadDose:
    """A fluence as matRad evaluates it. Doses are in Gy for the whole course."""

    quantity: str  # "RBExDose" where matRad has one, else "physicalDose"
    cube: NDArray[np.float64]  # that quantity on the CT grid, shaped (y, x, z)
    dvh_dose: Vector  # the doses at which the DVH is taken
    dvh: dict[str, Vector]  # by structure: per cent of its volume with at least that dose
    indicators: dict[str, dict[str, float]]  # by structure, with matRad's names, such as "D_95"


class MatRadSession:
    """An Octave that runs matRad. Use it in a ``with`` block, or call ``close``.

    ``matrad_root`` is the folder of matRad_rc.m (default: the variable MATRAD_ROOT), and ``octave``
    the program (default: OCTAVE_EXECUTABLE, else the PATH). A step that takes longer than
    ``timeout`` seconds closes the session; None waits for ever. ``progress`` is called with a short
    text at each stage of the work.

    Independent calculations, such as beams and scenarios, are spread over up to ``workers`` Octaves
    (default: as cores and memory allow), or over an ``executor``, such as Dask's, whose workers
    have Octave and see the same files.
    """

    def __init__(
        self,
        matrad_root: PathLike | None = None,
        *,
        octave: PathLike | None = None,
        timeout: float | None = 3600.0,
        progress: Callable[[str], None] | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> None:
        if workers is not None and not (isinstance(workers, int | np.integer) and workers >= 1):
            raise InputError(f"workers: expected a whole number of at least 1, got {workers!r}.")
        if workers is not None and executor is not None:
            raise InputError("workers is for this machine, and an executor has its own. Give one.")
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout: expected a positive number of seconds, got {timeout}.")
        self._root = root = _find_matrad(matrad_root)
        self._timeout = timeout
        self._copied: set[PathLike] = set()  # the files that Octave itself cannot read
        self._last_read: tuple[Any, Any] = None, None
        self._progress = progress or (lambda _: None)
        start = functools.partial(MatRadSession, root, octave=octave, timeout=timeout, workers=1)
        # By proxy, so that a session that is dropped ends its Octaves at once.
        self._pool: Pool[MatRadSession] = (
            ExecutorPool(executor, start)
            if executor is not None
            else LocalPool(weakref.proxy(self), start, workers)
        )
        self._octave = OctaveProcess(*find_octave(octave), Path(__file__).with_name("m"))
        try:
            folders = {"root": root, "plugin": plugin_folder()}
            seconds = timeout and min(timeout, _START_SECONDS)
            self._call("start", "starting matRad", folders, seconds)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End Octave and remove its temporary files."""
        self._octave.close()
        self._pool.close()

    @property
    def _is_open(self) -> bool:
        return self._octave.close.alive

    @property
    def _folder(self) -> Path:
        return self._octave.folder

    def compute_dij(
        self,
        patient: PathLike,
        out: PathLike,
        *,
        modality: str | None = None,
        gantry_angles: ArrayLike | None = None,
        couch_angles: ArrayLike | None = None,
        bixel_width: float | None = None,
        dose_grid: ArrayLike | str | None = None,
        fractions: int | None = None,
        scenarios: str | None = None,
        setup_mm: ArrayLike | None = None,
        range_percent: float | None = None,
        range_mm: float | None = None,
        pln: Mapping[str, Any] | None = None,
        resolution: ArrayLike | None = None,
    ) -> Case:
        """Compute dij for the ct and cst in ``patient``, and save the workspace as ``out``.

        ``patient`` may be a DICOM folder, which ``resolution`` resamples as in ``import_dicom``.
        Angles are in degrees; ``bixel_width`` and ``dose_grid`` (one value, or x, y, z) in mm. The
        grid "fine" has half a beamlet or 3 mm, whichever is less, but is no finer than the CT.
        ``setup_mm`` (one size, or x, y, z), ``range_percent`` and ``range_mm`` give the up to 25
        scenarios that particles need; ``scenarios`` is instead one of matRad's models, such as
        "wcScen". ``pln`` holds further fields, nested or with dotted names:
        ``{"propStf.longitudinalSpotSpacing": 3}``.

        What is left out comes from the file's own pln, else from these defaults: photons, couch at
        0, 5 mm bixels, a 5 mm grid, 30 fractions, the nominal scenario, constant RBE for protons.
        The file's own stf is kept, unless these ask for other beams. A run that is stopped keeps
        its finished parts beside ``out``, and the same call goes on from them.
        """
        is_fine = is_fine_grid(dose_grid)
        spacing = None if is_fine else dose_grid
        setup = beam_setup(
            modality, gantry_angles, couch_angles, bixel_width, spacing, fractions, scenarios, pln
        )
        options = error_sizes(setup_mm, range_percent, range_mm, setup)
        options |= {"doseGrid": "fine"} if is_fine else {}
        self._check_output(out, [patient])
        with as_file(patient, resolution) as file:
            Influence(self, file, out, {"pln": setup, "options": options}).write()
        return load_case(out)

    def calc_cubes(
        self,
        workspace: Case | PathLike,
        w: ArrayLike,
        *,
        at_volumes: ArrayLike = (2, 5, 50, 95, 98),
        at_doses: ArrayLike = (),
        out: PathLike | None = None,
    ) -> MatRadDose:
        """Dose by matRad_calcCubes, with matRad's DVH and quality indicators.

        ``w`` has one weight per beamlet and fraction. The indicators hold D at each of
        ``at_volumes`` (per cent) and V at each of ``at_doses`` (Gy; by default matRad chooses six).
        ``out`` receives matRad's resultGUI with its dvh and qi, per fraction as matRad keeps them.
        """
        w, doses = numbers("w", w), self._read(workspace, _beam_doses)
        request = _indicators(at_volumes, at_doses) | {"doses": doses.of(w)}
        return self._dose("cubes", doses.case, request, out)

    def calc_dose_forward(
        self,
        workspace: Case | PathLike,
        w: ArrayLike,
        *,
        shift_mm: ArrayLike = (0.0, 0.0, 0.0),
        range_percent: float = 0.0,
        range_mm: float = 0.0,
        at_volumes: ArrayLike = (2, 5, 50, 95, 98),
        at_doses: ArrayLike = (),
        out: PathLike | None = None,
    ) -> MatRadDose:
        """Like ``calc_cubes``, but by matRad_calcDoseForward from ct and stf, without the dij.

        The errors are those of matRad's scenarios: ``shift_mm`` (x, y, z) is added to the
        isocentre, and each radiological depth grows by ``range_percent`` and then ``range_mm``.
        """
        error = Displacement(
            tuple(numbers("the shift", shift_mm, sizes=[3])),
            numbers("the range error", range_percent, sizes=[1], above=-100)[0],
            numbers("the range error", range_mm, sizes=[1])[0],
        )
        w, patient = numbers("w", w), self._read(workspace, _patient)
        forward = patient.request(w, error, patient.dij_grid)
        request = _indicators(at_volumes, at_doses) | {"forward": forward}
        return self._dose("forward", patient, request, out)

    def _cube(self, files: _Paths, request: _Request, quantity: str) -> Vector:
        """One quantity of a forward calculation, per fraction, and nothing else."""
        request = {"forward": request, "quantity": quantity}
        return self._run("cube", "computing dose", files, request, None)["cube"].ravel("F")

    def _scenarios(self, files: _Paths) -> Matrix:
        """The ``scenForProb`` of the model that matRad builds from ``pln.multScen``."""
        return self._run("scenarios", "building the scenarios", files, {}, None)["table"]

    def _read(self, workspace: Case | PathLike, read: Callable[[Any], _Read]) -> _Read:
        """What ``read`` makes of a workspace. It is cached, since callers come back to it."""
        self._octave.check_open()
        paths = workspace.paths if isinstance(workspace, Case) else (workspace,)
        key = read, workspace, list(map(stamp_of, paths))
        if key != self._last_read[0]:
            self._last_read = None, None
            self._last_read = key, read(workspace)
        return self._last_read[1]

    def _dose(
        self, step: str, case: Case | Patient, request: _Request, out: PathLike | None
    ) -> MatRadDose:
        structures = case._anatomy.structures
        paths = case.files if isinstance(case, Patient) else case.paths
        request |= {"cst": cst_of(structures), "fractions": float(case.fractions)}
        doing = f"computing dose for {paths[0]}" if paths else "computing dose"
        reply = self._run(step, doing, paths, request, out)
        names = [structure.name for structure in structures]
        keys = decoded(reply["indicatorNames"]).split("\0")
        return MatRadDose(
            quantity=reply["quantity"],
            cube=np.atleast_3d(reply["cube"]).astype(float),
            dvh_dose=reply["dvhDose"].ravel().astype(float),
            dvh=dict(zip(names, reply["dvh"], strict=True)),
            indicators={
                name: {k: float(v) for k, v in zip(keys, row, strict=False) if not np.isnan(v)}
                for name, row in zip(names, reply["indicators"], strict=True)
            },
        )

    def _run(
        self, step: str, doing: str, paths: _Paths, request: _Request, out: PathLike | None
    ) -> Any:
        self._octave.check_open()
        if out is None:
            return self._call_on(paths, step, doing, request)
        self._check_output(out, paths)
        scratch = self._folder / "out.mat"
        reply = self._call_on(paths, step, doing, request | {"out": scratch})
        with scratch.open("rb") as source, atomic_write(out) as target:
            shutil.copyfileobj(source, target)
        scratch.unlink()
        return reply

    def _check_output(self, out: PathLike, inputs: _Paths) -> None:
        self._octave.check_open()
        check_writable(out)
        if Path(out).exists() and any(map(Path(out).samefile, filter(os.path.exists, inputs))):
            raise InputError(f"{out}: is also the input. Give another name for the output.")

    def _call_on(self, paths: _Paths, step: str, doing: str, request: _Request) -> Any:
        def attempt() -> Any:
            loaded = () if step == "cubes" else paths
            files = (file_for_octave(p, self._folder, p in self._copied) for p in loaded)
            return self._call(step, doing, request | {"files": tuple(files)}, self._timeout)

        try:
            return attempt()
        except _UnreadableError:
            self._copied.update(paths)
            return attempt()

    def _call(self, step: str, doing: str, request: _Request, timeout: float | None) -> Any:
        notes: dict[str, None] = {}

        def on_line(line: str) -> None:
            if stage := _PROGRESS.search(line):
                self._progress(f"matRad: {stage[0].lower()}")
            elif note := _WARNING.search(line):
                notes[f"matRad: {note[1]}"] = None
            elif line.startswith(_OWN_NOTE):
                notes[line.removeprefix(_OWN_NOTE).strip()] = None

        self._progress(doing)
        if step != "cube":  # whose caller has said more
            tell(doing)
        reply = self._octave.call(
            "invRobSession", step, encoded(request), doing=doing, timeout=timeout, on_line=on_line
        )
        for note in notes:
            warn(note)
        if "error" in reply:
            raise (_UnreadableError if reply["unreadable"] else InputError)(
                f"While {doing}: {decoded(reply['error'])}"
            )
        return reply


def _beam_doses(workspace: Case | PathLike) -> BeamDoses:
    return BeamDoses(workspace if isinstance(workspace, Case) else load_case(workspace))


def _patient(workspace: Case | PathLike) -> Patient:
    return Patient(workspace.paths if isinstance(workspace, Case) else [workspace])


def _indicators(at_volumes: ArrayLike, at_doses: ArrayLike) -> dict[str, Any]:
    return {
        "refVol": numbers("the volumes for D", at_volumes, least=0, most=100),
        "refGy": numbers("the doses for V", at_doses, least=0),
    }


def _find_matrad(matrad_root: PathLike | None) -> Path:
    named = matrad_root or os.environ.get("MATRAD_ROOT")
    if not named:
        raise InputError("Where is matRad? Name its folder with --matrad-root or MATRAD_ROOT.")
    root = Path(named).expanduser().absolute()
    if not (root / "matRad_rc.m").is_file():
        raise InputError(f"{root}: has no matRad_rc.m. Name the top folder of matRad 3.")
    return root
