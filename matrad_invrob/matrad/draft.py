"""A commented protocol to start from, written for the structures and goals of a case."""

import textwrap
from collections.abc import Iterable, Sequence

from matrad_invrob.matrad.goals import Translation, translate
from matrad_invrob.planning.case import Structure
from matrad_invrob.planning.protocol.model import VERSION, Constraint, Objective
from matrad_invrob.planning.protocol.text import toml_lines, toml_value

_SETTINGS = """\
version = {version}

# Where the bounds hold: "ct", on the voxels of matRad's DVH, or "dose", on the dose grid.
grid = "ct"

# "priority" is matRad's rule for overlapping structures; with "shared", each keeps all its voxels.
overlap = "{overlap}"

# A lower bound on voxels that no beamlet reaches: "error", or "ignore" to drop those voxels.
unreachable = "{unreachable}"

[uncertainty]
relative = {uncertainty[relative]}  # at r = 1, each entry of dij may be off by this share
# scenarios = "each"  # use the error scenarios in dij as well

[beamlets]
# max_weight = 2.0  # per fraction, like resultGUI.w
"""


def draft_protocol(structures: Sequence[Structure], source_name: str) -> str:
    """The text of a protocol for the case called ``source_name``. It parses as it stands.

    The goals of ``cst`` are filled in, with a comment on each change; without any, there are
    examples to uncomment.
    """
    goals = translate(structures)
    has_goals = bool(goals.objectives or goals.constraints)
    settings = goals.defaults() | ({} if has_goals else {"overlap": "shared"})
    target, organ = _examples(structures)
    regions = {name: r.model_dump(exclude_defaults=True) for name, r in goals.regions.items()}
    blocks = [
        _prose([f"Protocol for {source_name}. Doses are in Gy, for the whole course."]),
        _commented(["Structures:", *map(_summary, structures)]),
        _prose(f"Not carried over: {refusal}" for refusal in goals.refusals),
        _prose(goals.notes.lines()),
        _SETTINGS.format(version=VERSION, **settings),
        "[regions]\n"
        + toml_lines(regions)
        + _example(toml_lines({f"{organ} outside": {"of": [organ], "without": [target]}})),
        *_objectives(goals, target, organ),
        *_constraints(goals, target, organ),
    ]
    return "\n".join(filter(None, blocks))


def _objectives(goals: Translation, target: str, organ: str) -> list[str]:
    heading = _commented(
        [
            "Objectives: up to eight. With none, the result is the most robust plan.",
            '  minimize = "mean", "max", "D2", "V20", or with a threshold "overdose", "underdose"',
            '  maximize = "mean", "min", "D95", "V57"',
        ]
    )
    examples = [
        Objective(structure=target, maximize="mean"),
        Objective(structure=organ, minimize="mean"),
    ]
    blocks = [_block(objective) for objective in goals.objectives]
    return [heading, *(blocks or [_example(_block(example)) for example in examples])]


def _constraints(goals: Translation, target: str, organ: str) -> list[str]:
    heading = _commented(
        [
            "Constraints: r says how much of the uncertainty these bounds withstand.",
            '  min, max, min_mean, max_mean, dose_volume = ["D95 >= 57", "V20 <= 30%"]',
            "A maximum on the body outline keeps hot spots out of healthy tissue.",
        ]
    )
    examples = [
        Constraint(structure=target, min=54, max=66),
        Constraint(structure=organ, max=66),
    ]
    blocks = [_block(constraint) for constraint in goals.constraints]
    blocks += [f"# Proposed from the prescription.\n{_block(c)}" for c in goals.proposed]
    return [heading, *(blocks or [_example(_block(example)) for example in examples])]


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
