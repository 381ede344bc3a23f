"""Geminet as a user gets it: installed into an empty environment, away from the checkout."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from harness.daemon import PATIENCE_SECONDS, clean_environment
from harness.requirements import REPOSITORY, require
from tests.manual.pages import Step, blocks_of, steps_of
from tests.manual.shell import copy_samples, run_steps

# Nothing of the checkout may be importable. What is imported is compiled once, and no more.
ALONE = {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}


def run(*command, cwd):
    result = subprocess.run(
        command,
        cwd=cwd,
        env=clean_environment(**ALONE),
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The checkout's files as they are now, committed to a repository of their own."""
    require(shutil.which("git") and (REPOSITORY / ".git").exists(), "this is no git checkout")
    folder = tmp_path_factory.mktemp("repository")
    listed = run(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=REPOSITORY
    )
    for name in listed.split("\0"):
        if (REPOSITORY / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(REPOSITORY / name, folder / name)
    anyone = "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"
    for command in ["init"], ["add", "."], [*anyone, "commit", "--message", "All"]:
        run("git", *command, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Empty at first, without even pip. The tests share it to install the dependencies once."""
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", "--without-pip", folder, cwd=folder)
    return folder


def pip(environment, *words):
    own = sys.executable, "-m", "pip", "--disable-pip-version-check", "--python", environment
    return run(*own, *words, cwd=environment)


def install(environment, source):
    """Install from a wheel or URL, in place of whatever Geminet is there."""
    if (environment / "bin/geminet").exists():
        pip(environment, "uninstall", "--yes", "geminet")
    pip(environment, "install", "--no-compile", source)
    (origin,) = environment.glob("lib/*/site-packages/geminet-*.dist-info/direct_url.json")
    assert str(source).endswith(json.loads(origin.read_text())["url"].removeprefix("file://"))


def run_with_the_demo(steps, environment, folder):
    """Run steps of which one is the demo."""
    place = Step("the import", "python -c 'import geminet; print(geminet.__file__)'\n")
    *outputs, file = run_steps([*steps, place], folder, programs=environment / "bin", **ALONE)
    assert "To keep the map and try" in "".join(outputs)
    assert file.startswith(str(environment))


def test_the_readme_and_the_demo_run_from_the_wheel(repository, environment, tmp_path):
    pip(environment, "wheel", "--no-deps", "--wheel-dir", tmp_path, repository)
    (wheel,) = tmp_path.glob("geminet-*.whl")
    install(environment, wheel)
    copy_samples(tmp_path)
    steps = steps_of(blocks_of("README.md"))
    # That is done: pip needs the registry, which a page's own network does not reach.
    rest = [replace(step, command=step.command.replace("pip install .\n", "")) for step in steps]
    assert rest != steps
    run_with_the_demo(rest, environment, tmp_path)


def test_the_demo_runs_from_a_git_url(repository, environment, tmp_path):
    install(environment, f"git+file://{repository}")
    run_with_the_demo([Step("the demo", "geminet demo --no-switches\n")], environment, tmp_path)
