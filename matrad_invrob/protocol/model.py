"""The protocol: what a plan must keep, what it should strive for, and what may go wrong."""

import graphlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from matrad_invrob import values
from matrad_invrob.errors import InputError
from matrad_invrob.goals.goal import Axis, Bound, Goal
from matrad_invrob.grammar import number, shown
from matrad_invrob.names import folded
from matrad_invrob.protocol.goals import Constraint, Objective, Scales, axis_of, bounds_of
from matrad_invrob.protocol.names import respell
from matrad_invrob.protocol.quantity import Background, Defaults, DefaultWord, Model
from matrad_invrob.protocol.shape import Shape, shape_table
from matrad_invrob.protocol.text import toml_text
from matrad_invrob.uncertainty import ERROR_MODELS, ErrorModel
from matrad_invrob.uncertainty.shifts import ShiftSizes
from matrad_invrob.values import Name, PlacedError, Table, by_name, listed, one_of

VERSION = 1
MAX_OBJECTIVES = 8
MAX_REGIONS = 200
_MOST_PHASES = 1000


class Uncertainty(values.OpenTable):
    """What may go wrong at r = 1; by default nothing.

    ``relative`` is the error of each dose-influence entry, a fraction in [0, 1), which
    ``relative_by_structure`` overrides by name. It combines with one of these:

    - ``setup_mm``, a shift in any direction, together with ``range_percent`` and ``range_mm``. In
      its place, ``systematic_mm`` and ``random_mm`` are standard deviations, and r = 1 covers the
      share ``patients``. Each shift is one size, or one for each of x, y and z.
    - ``shift_mm``, a shift of photons along one axis at a time.
    - ``scenarios``, matRad's error scenarios, on all CT phases or on ``phases``, from 1.
    - ``lower`` and ``upper``, the names of two matrices in the workspace.

    With a ``rank``, ``optimize`` aims at r = 1 after the criteria of that rank and those above it.
    """

    relative: values.Relative = 0.0
    relative_by_structure: Annotated[
        Mapping[Name, values.Relative], BeforeValidator(partial(by_name, key="relative"))
    ] = {}
    scenarios: Annotated[Literal["each", "hull"], one_of("each", "hull")] | None = None
    lower: Name | None = None
    upper: Name | None = None
    shift_mm: ShiftSizes = None
    setup_mm: ShiftSizes = None
    range_percent: values.RangePercent | None = None
    range_mm: values.Length | None = None
    systematic_mm: ShiftSizes = None
    random_mm: ShiftSizes = None
    patients: values.Patients | None = None
    phases: Annotated[
        tuple[Annotated[int, values.whole_number(1, _MOST_PHASES)], ...], values.rising({"": 0})
    ] = ()
    rank: values.Rank | None = None

    @classmethod
    def _registered(cls) -> dict[str, Any]:
        return {key: own for kind in ERROR_MODELS for key, own in kind.keys.items()}

    @classmethod
    def _arranged(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if isinstance(fields.get("relative"), Mapping | list | tuple):
            if "relative_by_structure" in fields:
                raise PlacedError('beside "relative_by_structure", "relative" must be a number.')
            fields["relative_by_structure"] = fields.pop("relative")
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = dict(self)
        asked = [kind for kind in ERROR_MODELS if kind.is_asked(given)]
        for kind in asked[:1]:
            kind.check(given)
        if self.phases and not self.scenarios:
            raise InputError('"phases" chooses among the scenarios. Add scenarios = "each".')
        if len(asked) > 1:
            stated = ([key for key in kind.keys if given.get(key) is not None] for kind in asked)
            keys = [" and ".join(f'"{key}"' for key in own) for own in stated]
            raise InputError(f"give {keys[0]} or {keys[1]}, but not both.")
        return self

    @property
    def _model(self) -> type[ErrorModel]:
        """The error model that it asks for."""
        return next((kind for kind in ERROR_MODELS if kind.is_asked(dict(self))), ErrorModel)

    def _counts_phase(self, phase: int) -> bool:
        """Whether a CT phase, from 0, is among its errors."""
        return self._model.reads_scenarios and (not self.phases or phase + 1 in self.phases)

    def relative_for(self, structure: str) -> float:
        """The relative error on the voxels of a structure or region."""
        return self.relative_by_structure.get(structure, self.relative)


def _weight(value: object) -> float:
    weight = number(value, {"": 0}, "a number")
    if weight <= 0:
        raise InputError(f"expected a weight above 0, got {shown(value)}.")
    return weight


class Beamlets(Table):
    """``max_weight`` bounds each weight, per fraction like ``resultGUI.w``. It may be infinite.

    ``smooth`` puts a price on the roughness of a photon fluence. True is 1, the usual strength,
    which is also the default of a protocol with targets.
    """

    max_weight: Annotated[float, BeforeValidator(_weight)] | None = None
    smooth: values.Strength | None = None


class Region(Table):
    """The voxels in any structure or region of ``of``, and in none of ``without``.

    Before that, ``of`` may be changed by millimetres in one way: ``grow``, ``shrink``, or ``ring``,
    which is what lies further from it than a first distance, and within a second. ``within`` then
    cuts it to other structures, such as the body. ``even_slices`` measures as if all slices were
    at their median distance.
    """

    spellings: ClassVar[Mapping[str, str]] = {
        "grow_mm": "grow",
        "expand": "grow",
        "margin": "grow",
        "shrink_mm": "shrink",
        "contract": "shrink",
        "ring_mm": "ring",
    }

    of: values.Names
    without: values.Names = ()
    within: values.Names = ()
    grow: values.Length | None = None
    shrink: values.Length | None = None
    ring: values.Lengths = ()
    even_slices: values.Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.grow, self.shrink, self.ring))) > 1:
            raise InputError('give one of "grow", "shrink" and "ring". Regions can be chained.')
        if self.ring and (len(self.ring) > 2 or self.ring[-1] <= (0, *self.ring)[-2]):
            raise InputError('"ring" takes a width, or an inner and a larger outer distance.')
        return self


class ClusterSize(Table):
    """The number of super-voxels: a ``share`` of the voxels, in (0, 1], or a ``count``."""

    share: values.Share | None = None
    count: Annotated[int, values.whole_number(1, 2**31 - 1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.share and self.count:
            raise InputError('give "share" or "count", but not both.')
        return self


class Clustering(ClusterSize):
    """Voxel clustering. ``structures`` overrides ``share`` or ``count`` by name."""

    enabled: values.Flag = True
    structures: Annotated[Mapping[Name, ClusterSize], BeforeValidator(by_name)] = {}
    seed: Annotated[int, values.whole_number(0, 2**32 - 1)] = 0

    def count_for(self, structure: str, voxel_count: int) -> int:
        """Super-voxels for a structure: by default a tenth of its voxels, from 1 to 1000."""
        for size in (self.structures.get(structure, self), self):
            if size.count:
                return max(1, min(size.count, voxel_count))
            if size.share:
                return max(1, round(size.share * voxel_count))
        return max(1, min(round(voxel_count / 10), 1000))


def _tradeoff(value: object) -> float:
    limit = number(value, {"": 0}, "a factor such as 30")
    if limit < 2:
        raise InputError(f"expected a factor of at least 2, or inf for none, got {shown(value)}.")
    return limit


class Protocol(Table):
    """A planning protocol. Its fields mirror the TOML file, which docs/protocol.md describes.

    Wherever a table is expected, its class or a dict will do. An invalid value raises InputError.
    """

    spellings: ClassVar[Mapping[str, str]] = {
        "objective": "objectives",
        "constraint": "constraints",
        "region": "regions",
        "beamlet": "beamlets",
        "uncertainties": "uncertainty",
        "target": "targets",
        "alias": "aliases",
    }

    version: Annotated[int, values.whole_number(1, VERSION)] = VERSION
    grid: Annotated[Literal["ct", "dose"], one_of("ct", "dose")] = "ct"
    overlap: Annotated[Literal["shared", "priority"], one_of("shared", "priority")] = "shared"
    unreachable: Annotated[
        Literal["error", "ignore", "ignore_zero"], one_of("error", "ignore", "ignore_zero")
    ] = "error"
    quantity: DefaultWord = "auto"
    goals: Annotated[Literal["matrad"], one_of("matrad")] | None = None
    tradeoff_limit: Annotated[float, BeforeValidator(_tradeoff)] | None = None
    prescription: values.Prescription | None = None
    tail_means: values.Flag = False
    uncertainty: Uncertainty = Field(default_factory=Uncertainty)
    beamlets: Beamlets = Field(default_factory=Beamlets)
    regions: Annotated[Mapping[Name, Region], BeforeValidator(by_name)] = {}
    clustering: Clustering = Field(default_factory=lambda: Clustering(enabled=False))
    objectives: Annotated[tuple[Objective, ...], BeforeValidator(listed)] = ()
    constraints: Annotated[tuple[Constraint, ...], BeforeValidator(listed)] = ()
    targets: Annotated[
        Mapping[Name, values.Prescription], BeforeValidator(partial(by_name, key="prescription"))
    ] = {}
    shape: Shape = Field(default_factory=Shape)
    missing: Annotated[Literal["error", "skip"], one_of("error", "skip")] = "error"
    aliases: Annotated[
        Mapping[Name, values.Names], BeforeValidator(partial(by_name, key="aliases"))
    ] = {}
    show: values.Names = ()
    rbe_model: Model | None = None
    alpha_beta: values.Prescription | None = None
    background: Background | None = None
    _source: str = "protocol"

    @classmethod
    def _fields_of(cls, data: Mapping[str, Any]) -> dict[str, Any]:
        # Before any other check, since a newer format has keys that are unknown here.
        for key, value in data.items():
            if key.strip().lower() == "version" and isinstance(value, int) and value > VERSION:
                raise PlacedError(
                    f"version {value} of the format is newer than this program, which reads "
                    f"version {VERSION}. Update matrad-invrob."
                )
        return super()._fields_of(data)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for what, most in (("objectives", MAX_OBJECTIVES), ("regions", MAX_REGIONS)):
            if (count := len(getattr(self, what))) > most:
                raise InputError(f"there are {count} {what}. Keep at most {most}.")
        if self.goals and self.objectives:
            raise InputError(
                'goals = "matrad" takes the objectives from cst. Leave it out, or the '
                "[[objective]] tables."
            )
        if self.shape != Shape() and not self.targets:
            raise InputError("[shape] is what the prescriptions imply. Give those under [targets].")
        names = [objective.name for objective in self.objectives]
        for index, name in enumerate(names):
            if name and folded(name) in map(folded, filter(None, names[:index])):
                reason = f"the name {shown(name)} is taken. Choose another."
                raise PlacedError(reason, f"objective {index + 1}")
        uses = {name: r.of + r.without + r.within for name, r in self.regions.items()}
        try:
            graphlib.TopologicalSorter(uses).prepare()
        except graphlib.CycleError as error:
            cycle = " uses ".join(map(shown, reversed(error.args[1])))
            reason = f"{cycle}. A region needs a name of its own, and cannot be part of itself."
            raise PlacedError(reason, "regions") from None
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Protocol) and self.__dict__ == other.__dict__

    @property
    def source(self) -> str:
        """The name of the file it was read from, or "protocol"; for messages."""
        return self._source

    @property
    def _is_sheet(self) -> bool:
        """Whether it has ranks or prescriptions, so that its plan takes a wish list."""
        ranks = (self.uncertainty.rank, *(constraint.rank for constraint in self.constraints))
        return bool(self.targets) or any(ranks)

    def _prescription_of(self, name: str) -> float | None:
        """That of a target, or of a region of targets that all have the same."""
        if name in self.targets or name not in self.regions or self.regions[name].ring:
            return self.targets.get(name)
        first, *others = map(self._prescription_of, self.regions[name].of)
        return first if all(dose == first for dose in others) else None

    @property
    def _quantities(self) -> Defaults:
        return Defaults(self.quantity, self.rbe_model, self.alpha_beta)

    def _scales(self, cc: Callable[[str, bool], float] | None) -> Scales:
        full = self.prescription or max(self.targets.values(), default=None)
        scales = Scales(
            lambda name: self._prescription_of(name) or full,
            targets=self.targets,
            defaults=self._quantities,
        )
        return replace(scales, cc=cc) if cc else scales

    def bounds(self, cc: Callable[[str, bool], float] | None = None) -> tuple[Bound, ...]:
        """Every finite bound of every constraint. ``cc`` gives a structure's volume."""
        bounds: list[Bound] = []
        for position, constraint in enumerate(self.constraints, 1):
            place = f"{self.source}, constraint {position}"
            bounds += bounds_of(constraint, place, self._scales(cc), self.tail_means)
        return tuple(bounds)

    def aims(self, cc: Callable[[str, bool], float] | None = None) -> tuple[Axis, ...]:
        """The objectives in order, with distinct names."""
        taken = {folded(objective.name) for objective in self.objectives if objective.name}
        axes = []
        for position, objective in enumerate(self.objectives, 1):
            axis = axis_of(objective, f"{self.source}, objective {position}", self._scales(cc))
            while objective.name is None and folded(axis.name) in taken:
                axis = replace(axis, name=f"{axis.name} ({position})")
            taken.add(folded(axis.name))
            axes.append(axis)
        return tuple(axes)

    def _written_goals(self) -> list[Goal]:
        """The bounds, and then all that the objectives are made of."""
        return [*self.bounds(), *(goal for axis in self.aims() for goal in axis.goals)]

    def resolved(self, structure_names: Iterable[str]) -> "Protocol":
        """This protocol with each name spelt as in the case or in its regions.

        An exact match wins; otherwise letter case and spacing are ignored, and then ``aliases`` are
        tried. Under ``missing = "skip"``, a name that is not found stays as it is.
        """
        data = self.model_dump(exclude={"tail_means"} - self.model_fields_set)  # see ``_as_in``
        for table, objective in zip(data["objectives"], self.objectives, strict=True):
            if not objective._has_penalty:
                del table["penalty"]
        respell(data, list(structure_names), self.source)
        return protocol_from(data, self.source)

    def _changed(self, **fields: Any) -> "Protocol":
        """This protocol with other values for some of its fields."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return protocol_from(given | fields, self.source)

    def _as_in(self, stored: "Protocol") -> "Protocol":
        """The stored protocol, if it is this one with tail means that this one is silent about.

        Likewise if it lacks only a penalty of 1, which files before format 3 left out, or if it
        ignores unreachable voxels as those did.
        """

        def bare(protocol: Protocol) -> dict[str, Any]:
            if stored.tail_means and "tail_means" not in self.model_fields_set:
                plain = [c.model_copy(update={"tail_means": False}) for c in protocol.constraints]
                protocol = protocol._changed(tail_means=False, constraints=plain)
            if protocol.unreachable == "ignore_zero" and self.unreachable == "ignore":
                protocol = protocol._changed(unreachable="ignore")
            return protocol.model_dump(exclude_defaults=True)

        is_same = self.to_toml() == stored.to_toml()
        return stored if bare(self) == bare(stored) and not is_same else self

    def to_toml(self) -> str:
        """The text of a protocol file that reads back as an equal protocol."""
        data = self.model_dump(exclude_defaults=True)
        for table, objective in zip(data.get("objectives", ()), self.objectives, strict=True):
            if objective._has_penalty and not objective.sum:
                table["penalty"] = objective.penalty
        if self.targets:  # whole, so that it keeps its meaning whatever becomes of the defaults
            data["shape"] = shape_table(self.shape)
        return toml_text({"version": self.version, **data})


def protocol_from(data: Mapping[str, Any], source: str) -> Protocol:
    """The protocol that the tables in ``data`` describe; messages call it ``source``."""
    try:
        protocol = Protocol(**data)
    except PlacedError as error:
        raise InputError(str(error.within(source))) from None
    protocol._source = source
    return protocol
