"""The manual's pages, their fenced blocks, and what a block says that a reader will see."""

import math
import re
from dataclasses import dataclass

from harness.requirements import REPOSITORY

PAGES = ["README.md"]
PAGES += sorted(str(file.relative_to(REPOSITORY)) for file in REPOSITORY.glob("docs/**/*.md"))
PROGRAM_LANGUAGES = "sh", "console", "python"
# These sections each need a machine or a cluster, which tests/deploy/test_steps.py gives them.
DEPLOY_PAGE, DEPLOYMENTS = "docs/guides/deploy.md", ("Compose", "Kubernetes", "systemd")

_FENCED = re.compile(r"^( *)(```+|~~~+)(.*)\n((?:.*\n)*?) *\2 *$", re.MULTILINE)
_HEADING = re.compile(r"^## (.*)", re.MULTILINE)
_COMMAND_AND_OUTPUT = re.compile(r"^\$ ((?:.*\\\n)*.*\n)((?:(?!\$ ).*\n)*)", re.MULTILINE)
_TIME = r"\d[\d.]* ?m?s\b|\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d"
_FRACTION = r"(?<![\d.])(\d+\.\d+)(?!\.?\d)"
# A solve stops anywhere within its gap of 1%, and where depends on the processor's rounding.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class Block:
    """A fenced block."""

    page: str
    line: int
    language: str
    text: str
    section: str  # the heading above it

    def __str__(self):
        return f"{self.page}:{self.line}"


@dataclass(frozen=True)
class Step:
    """Something to type into a shell, and the lines that the page shows it printing."""

    block: Block
    command: str
    shown: tuple[str, ...] = ()


def blocks_in(text, page):
    return [
        Block(
            page,
            text.count("\n", 0, found.start()) + 1,
            found[3].strip(),
            re.sub(rf"^{found[1]}", "", found[4], flags=re.MULTILINE),
            ["", *_HEADING.findall(text[: found.start()])][-1],
        )
        for found in _FENCED.finditer(text)
    ]


def blocks_of(page):
    return blocks_in((REPOSITORY / page).read_text("utf-8"), page)


def spans_of(page):
    """What the page's prose sets as code, in order."""
    prose = _FENCED.sub("", (REPOSITORY / page).read_text("utf-8"))
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose)]


def steps_of(blocks):
    """The steps of a page. Its Python is one program, which runs where its last part stands."""
    python = [block for block in blocks if block.language == "python"]
    steps = []
    for block in blocks:
        if block.language == "sh":
            steps.append(Step(block, block.text))
        elif block.language == "console":
            assert block.text.startswith("$ "), f"{block} must begin with a command, after '$ '"
            for command, output in _COMMAND_AND_OUTPUT.findall(block.text):
                steps.append(Step(block, command, tuple(output.splitlines())))
        elif block in python[-1:]:
            program = "\n".join(one.text for one in python)
            shown = re.findall(r"print\(.*\)  # (.*)", program)
            steps.append(Step(block, f"python - <<'PYTHON'\n{program}PYTHON\n", tuple(shown)))
    return steps


def first_missing(shown, output, varying=()):
    """The first shown line that the output lacks, or has out of order. None if all are there.

    Times may differ, and so may whatever matches one of the patterns in `varying`.
    """

    def plain(line):
        return " ".join(re.sub("|".join([_TIME, *varying]), "*", line).split())

    printed = map(plain, output.splitlines())
    for line in shown:
        if plain(line) not in ("", "...") and not any(_agree(plain(line), one) for one in printed):
            return line
    return None


def _agree(shown, printed):
    """Whether two lines differ only in last digits, and in what `...` leaves out."""
    parts = re.split(_FRACTION, shown)
    words = (".*".join(map(re.escape, part.split("..."))) for part in parts[::2])
    found = re.fullmatch(_FRACTION.join(words), printed)
    return bool(found) and all(
        math.isclose(float(one), float(other), rel_tol=_TOLERANCE)
        for one, other in zip(parts[1::2], found.groups(), strict=True)
    )
