"""A page that is wrong fails its test."""

import pytest

from tests.manual.pages import blocks_in, first_missing, steps_of
from tests.manual.shell import run_steps


def run(language, text, folder):
    page = f"Prose.\n\n```{language}\n{text}\n```\n\n```sh\necho end\n```\n"
    return run_steps(steps_of(blocks_in(page, "page.md")), folder)


def test_commands_share_a_shell_and_reach_only_their_own_loopback(tmp_path):
    text = "$ name=ams\n$ echo $name \\\n    fra\nams fra\n$ ip -brief address show up"
    *_, devices, end = run("console", text, tmp_path)
    assert [line.split()[0] for line in devices.splitlines()] == ["lo"]
    assert end == "end\n"


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("sh", "false\ntrue"),
        ("sh", "false && true"),
        ("sh", "geminet --no-such-flag &\nwait"),
        ("sh", "make no-such-target"),
        ("console", "$ echo 1\n2"),
        ("console", "echo 1"),
        ("python", "print(1)  # 2"),
        ("python", "raise SystemExit(1)"),
    ],
)
def test_a_fault_names_its_block(language, text, tmp_path):
    with pytest.raises(AssertionError, match=r"^page\.md:3 "):
        run(language, text, tmp_path)


@pytest.mark.parametrize(
    ("shown", "missing"),
    [
        (["MLU 0.501 after 20 ms", "...", "3 pairs ..."], None),
        (["MLU 0.52 after 1.5 s"], "MLU 0.52 after 1.5 s"),
        (["3 pairs"], "3 pairs"),
        (["4 pairs ..."], "4 pairs ..."),
        (["... at 10.0.1.2"], "... at 10.0.1.2"),
        (["3 pairs ...", "MLU ..."], "MLU ..."),
    ],
)
def test_only_times_spacing_and_last_digits_may_differ(shown, missing):
    assert first_missing(shown, "MLU   0.5 after 1.5 s\nmore\n3 pairs at 10.0.1.1\n") == missing


def test_a_block_in_a_list_or_with_no_language_is_found():
    found = blocks_in("1. Run:\n\n   ```sh\n   ls\n   ```\n\n~~~\nx\n~~~\n", "page.md")
    assert [(one.line, one.language, one.text) for one in found] == [
        (3, "sh", "ls\n"),
        (7, "", "x\n"),
    ]
