"""The paths, links and flags that README.md and the pages in docs name."""

import re
from pathlib import PurePosixPath

import pytest

from tests.support import ROOT, surface

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# A path starts at the root, in the package or in the plugin.
BASES = [ROOT, ROOT / "matrad_invrob", ROOT / "octave"]
# The first parts of paths that are the reader's, and not the repository's.
ELSEWHERE = {"..", "anatomy", "anna", "ben", "cases", "fronts", "invrob-demo", "patients"}
# The command that the tables of options on a page are for, unless a heading names one.
SUBJECTS = {
    "cohorts.md": "batch",
    "delivery.md": "deliver",
    "evaluation.md": "evaluate",
    "navigator.md": "navigate",
    "reports.md": "report",
}
# Flags of Dask and of the benchmarks that a page names without their program.
FOREIGN = {
    "cohorts.md": {"--lifetime", "--lifetime-stagger", "--memory-limit"},
    "method.md": {"--cases"},
    "paper.md": {"--reference-solver"},
    "performance.md": {"--busy", "--goal", "--protocol"},
    "pyradplan.md": {"--protocol"},
    "workspaces.md": {"--entries"},
}
# What files say of their kind, which looks like a call.
FORMATS = {"matrad-invrob plan", "matrad-invrob unrefined front"}

FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")


@pytest.fixture(scope="module")
def flags():
    return {name: set(own["options"]) for name, own in surface.commands().items()}


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def code(page):
    """Each span of code in the prose, and each line of a block of shell commands."""
    blocks = FENCE.findall(page.read_text("utf-8"))
    lines = [block.splitlines() for kind, block in blocks if kind in ("sh", "console")]
    lines.append(re.findall(r"(?<=\n\n) {4}(\S.*)", prose(page)))
    spans = [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose(page))]
    return spans + [line.split(" #")[0] for own in lines for line in own]


def anchors(page):
    """As GitHub makes them of the headings."""
    found = []
    for heading in re.findall(r"^#+ (.*)", prose(page), re.M):
        found.append(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-"))
    repeats = (f"{own}-{k}" for own in found for k in range(1, found.count(own)))
    return {*found, *repeats}


def is_there(word):
    """Whether the file or folder exists, and in it the test that follows "::"."""
    path, _, test = word.partition("::")
    if "/" in path:
        found = [own for base in BASES for own in base.glob(path.rstrip("/"))]
    else:
        folders = ["matrad_invrob", "octave", "tests", "benchmarks"]
        found = [*ROOT.glob(path), *(own for name in folders for own in (ROOT / name).rglob(path))]
    return any(not test or f"def {test}(" in own.read_text("utf-8") for own in found)


def is_ours(word):
    if not re.fullmatch(r"[\w.][\w.*/-]*(::\w+)?", word):
        return False
    if "/" not in word:
        return bool(re.fullmatch(r"\w+\.py(::\w+)?|matRad_invRob\w*\.m", word))
    return PurePosixPath(word).parts[0] not in ELSEWHERE


@each_page
def test_the_paths_exist(page):
    words = {word for span in code(page) for word in span.split()}
    assert not [word for word in words if is_ours(word) and not is_there(word)]


@each_page
def test_the_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        is_relative = not re.match(r"[a-z]+:", link)
        if is_relative and not (target.exists() and (not anchor or anchor in anchors(target))):
            broken.append(link)
    assert not broken


@each_page
def test_the_flags_exist(page, flags):
    """On the command that they stand behind. One that stands alone may be of any command."""
    anywhere, unknown = FOREIGN.get(page.name, set()).union(*flags.values()), []
    for span in sorted(set(code(page)) - FORMATS):
        called = re.search(r"(?:^| )matrad-invrob ([a-z][a-z-]*)", span)
        first = called[1] if called else span.partition(" ")[0]
        if called and first not in flags:
            unknown.append(span)
        elif first in flags or first.startswith("--"):
            own = span[called.start() :] if called else span
            unknown += [(span, f) for f in FLAG.findall(own) if f not in flags.get(first, anywhere)]
    assert not unknown


@each_page
def test_a_table_of_options_has_those_of_its_command(page, flags):
    command, unknown = SUBJECTS.get(page.name), []
    for line in prose(page).splitlines():
        if line.startswith("## "):
            named = re.match(r"## `([a-z-]+) ", line)
            command = named[1] if named else SUBJECTS.get(page.name)
        elif command and line.startswith("| `--"):
            listed = FLAG.findall(line.split("|")[1])
            unknown += [(command, flag) for flag in listed if flag not in flags[command]]
    assert not unknown
