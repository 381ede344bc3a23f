"""Files as operators have them, through the command, against their known answers."""

import json

import pytest

from geminet.cli.main import main
from harness.requirements import data_path


def test_every_case_gets_its_answer(monkeypatch, capsys):
    monkeypatch.chdir(folder := data_path("formats/everyday"))
    cases, found = json.loads((folder / "expected.json").read_text()), []
    for case in cases:
        status, (out, error) = main(["solve", *case["arguments"], "--json"]), capsys.readouterr()
        found.append(error if status else json.loads(out)["mlu"])
    assert found == [pytest.approx(case["mlu"], rel=0.011) for case in cases]
