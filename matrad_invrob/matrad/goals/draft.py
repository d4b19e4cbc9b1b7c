"""A commented protocol to start from, written for the structures and goals of a case."""

import textwrap
from collections.abc import Iterable, Sequence

from matrad_invrob.goals.goal import prescribed_dose
from matrad_invrob.matrad.goals.exact import TRADEOFF_LIMIT, exact_goals, is_body, plans_physical
from matrad_invrob.matrad.goals.reader import Reader
from matrad_invrob.matrad.goals.stand_ins import DEFAULT_RELATIVE
from matrad_invrob.patient.case import Case, Structure
from matrad_invrob.protocol.goals import Constraint, Objective
from matrad_invrob.protocol.model import VERSION, Protocol, protocol_from
from matrad_invrob.protocol.shape import Shape, shape_table
from matrad_invrob.protocol.text import toml_lines, toml_value

_SETTINGS = """\
version = {version}

# What a dose in per cent refers to, as in "V95% >= 98%".
# prescription = {prescription:g}

# Where the bounds hold: "ct", on the voxels of matRad's DVH, or "dose", on the dose grid.
grid = "ct"

# "priority" is matRad's rule for overlapping structures; with "shared", each keeps all its voxels.
overlap = "{overlap}"

# Voxels that must get dose, and that no beamlet reaches: "error", or "ignore" to leave them out.
unreachable = "error"
{quantity}
# The front leaves out the ends at which an objective weighs this many times less than another.
tradeoff_limit = {limit:g}

[uncertainty]
{relative}relative = {share}  # at r = 1, each entry of dij may be off by this share
{scenarios}scenarios = "each"  # at r = 1, any one of the error scenarios in dij may happen
# setup_mm = 3  # or any shift up to this, with the goals on the CTV and not the PTV
{range}
[beamlets]
{smooth}# max_weight = 2.0  # per fraction, like resultGUI.w
"""
_RANGE = "# range_percent = 3  # together with that. Both need scenarios: see dij --setup-mm.\n"
_SMOOTH = "smooth = true  # a price on a rough fluence, which needs stf; a number multiplies it\n"
_PHYSICAL = "\n# pln optimises physical dose. Without this line, doses include the RBE.\n"
_PHYSICAL += 'quantity = "physical"\n'
_HOT_SPOT = 1.15  # of the highest prescription: above ICRU's 107 %, to leave room for the errors


def draft_protocol(
    structures: Sequence[Structure], source_name: str, case: Case | None = None
) -> str:
    """The text of a protocol for the case called ``source_name``. It parses as it stands.

    The goals of ``cst`` are filled in as they are; without any, there are examples to uncomment.
    """
    reader, has_scenarios = Reader(structures, Protocol()), bool(case and case.scenarios)
    tables = exact_goals(reader, case.fractions if case else None)
    goals = protocol_from(tables, "goals from cst")
    target, organ = _examples(structures)
    dose = prescribed_dose([*goals.bounds(), *(g for axis in goals.aims() for g in axis.counted)])
    regions = {
        f"{organ} outside": {"of": [organ], "without": [target]},
        f"{target} ring": {"of": [target], "ring": [5, 15], "within": [organ]},
    }
    is_photons = case is None or case._is_photons
    settings = {
        "prescription": dose or 60,
        "overlap": "priority" if goals.objectives or goals.constraints else "shared",
        "relative": "# " * has_scenarios,
        "scenarios": "# " * (not has_scenarios),
        "quantity": _PHYSICAL * bool(case and plans_physical(case)),
        "range": _RANGE * (not is_photons),
        "smooth": ("# " * (not (case and case.beams)) + _SMOOTH) * is_photons,
    }
    blocks = [
        _prose([f"Protocol for {source_name}. Doses are in Gy, for the whole course."]),
        _commented(["Structures:", *map(_summary, structures)]),
        _prose(f"Not carried over: {refusal}" for refusal in reader.refusals),
        _prose(reader.lines()),
        _SETTINGS.format(version=VERSION, limit=TRADEOFF_LIMIT, share=DEFAULT_RELATIVE, **settings),
        '# A region may also "grow" or "shrink" its structures. Distances are in mm.\n[regions]\n'
        + _example(toml_lines(regions)),
        _targets(goals, structures),
        *_objectives(goals, target, organ),
        *_constraints(goals, target, organ),
        _hot_spot_limit(dose, structures),
    ]
    return "\n".join(filter(None, blocks))


def draft_of_sheet(sheet: Protocol, source_name: str, implied: Iterable[Sequence[str]]) -> str:
    """A sheet with every key of its shape. ``implied`` has each goal's key, label and kind."""
    lines = [f"  {key}: {label} ({kind})" for key, label, kind in implied]
    head = [f"What [shape] stands for in {source_name}. Set a key to false to turn it off."]
    return (_commented([*head, *lines]) + "\n") * bool(lines) + sheet.to_toml()


def _targets(goals: Protocol, structures: Sequence[Structure]) -> str:
    wishes = [*goals.bounds(), *(goal for axis in goals.aims() for goal in axis.counted)]
    names = [own.name for own in structures if own.kind == "TARGET" and own.name.strip()]
    doses = {n: prescribed_dose(g for g in wishes if g.structure == n) or 60 for n in names}
    lines = [
        "With each target's prescription, the plan gets a clinic's shape and needs no objective.",
        "[shape] has what that implies, as it is by default. False turns a part off.",
    ]
    tables = f"[targets]\n{toml_lines(doses or {'PTV': 60})}[shape]\n"
    return _commented(lines) + _example(tables + toml_lines(shape_table(Shape())))


def _objectives(goals: Protocol, target: str, organ: str) -> list[str]:
    lines = [
        "Objectives: up to eight, each a goal or a penalised sum of goals. With none, the result",
        "is the most robust plan.",
        '  minimize = "mean", "max", "D2", "V20"; with a threshold "rms_deviation", "rms_overdose"',
        '  maximize = "mean", "min", "D95", "V57"',
    ]
    if goals.objectives:
        lines += [
            "These are the goals in cst. To follow cst as it changes, delete them and put",
            'goals = "matrad" at the top.',
        ]
    examples = [
        Objective(structure=target, minimize="rms_deviation", threshold=60, penalty=800),
        Objective(structure=organ, minimize="rms_overdose", threshold=30, penalty=100),
    ]
    blocks = [_block(objective) for objective in goals.objectives]
    return [_commented(lines), *(blocks or [_example(_block(example)) for example in examples])]


def _constraints(goals: Protocol, target: str, organ: str) -> list[str]:
    lines = [
        "Constraints: each plan keeps these bounds under all errors up to its r.",
        '  min, max, min_mean, max_mean, dose_volume = ["D95 >= 57", "V20 <= 30%"]',
        "Volumes may be in cc, and doses in per cent of the prescription:",
        '  dose_volume = ["V95% >= 98%", "D0.03cc <= 107%", "V30Gy[cc] <= 15"]',
        "With a rank, where 1 matters most, a bound is met if it can be, and is never an error.",
    ]
    examples = [Constraint(structure=target, min=54, max=66), Constraint(structure=organ, max=66)]
    blocks = [_block(constraint) for constraint in goals.constraints]
    return [_commented(lines), *(blocks or [_example(_block(example)) for example in examples])]


def _hot_spot_limit(dose: float | None, structures: Sequence[Structure]) -> str:
    """A maximum on the body outline or, without one, on the largest structure."""
    named = [s for s in structures if s.name.strip() and len(s.voxels)]
    if dose is None or not named:
        return ""
    body = max(named, key=lambda structure: (is_body(structure, named), len(structure.voxels)))
    limit = Constraint(structure=body.name, max=round(_HOT_SPOT * dose, 1), whole=True)
    reason = f"Not in cst, but proposed against hot spots: {_HOT_SPOT:.0%} of the prescription."
    return _prose([reason]) + _block(limit)


def _examples(structures: Sequence[Structure]) -> tuple[str, str]:
    """The names of the largest target and of the largest other structure."""
    named = sorted((s for s in structures if s.name.strip()), key=lambda s: -s.voxels.size)
    target = next((s.name for s in named if s.kind == "TARGET"), "PTV")
    return target, next((s.name for s in named if s.kind != "TARGET"), "Body")


def _summary(structure: Structure) -> str:
    facts = f"{structure.kind}, priority {structure.priority:g}, {structure.voxels.size:,} voxels"
    return f"  {toml_value(structure.name)}: {facts}"


def _block(goal: Objective | Constraint) -> str:
    table = "objective" if isinstance(goal, Objective) else "constraint"
    return f"[[{table}]]\n{toml_lines(goal.model_dump(exclude_defaults=True))}"


def _example(toml: str) -> str:
    return _commented(toml.removesuffix("\n").split("\n"))


def _prose(paragraphs: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(98, subsequent_indent="  ", break_on_hyphens=False)
    return _commented(line for paragraph in paragraphs for line in wrapper.wrap(paragraph))


def _commented(lines: Iterable[str]) -> str:
    """Escapes what is not printable, so that no name can end its comment."""

    def escaped(character: str) -> str:
        return character if character.isprintable() else f"\\U{ord(character):08x}"

    return "".join(f"# {''.join(map(escaped, line))}\n" for line in lines)
