import json
import socket
import subprocess
import sys

import numpy as np
import pytest

from geminet.learning import scenarios
from geminet.learning.checkpoint import read_checkpoint
from geminet.learning.training import Trainer

QUICK = ("--steps", 3, "--batch-size", 2)


@pytest.fixture
def series(folder):
    np.save("series.npy", 1e8 * np.random.default_rng(0).lognormal(0, 1, (24, 3, 3)))
    return "topology.json", "series.npy"


@pytest.mark.parametrize("architecture", ["scale-free", "published", "published-normalised"])
def test_a_model_trained_on_a_series_solves(geminet, series, architecture):
    words = "--architecture", architecture, "--out", "own.safetensors"
    assert geminet("train", *series, *words, *QUICK).returncode == 0
    result = geminet(
        "solve", "topology.json", "demands.csv", "--model", "own.safetensors", "--json"
    )
    summary = json.loads(result.stdout)
    assert summary["model"].startswith("own@")
    assert summary["mlu"] == pytest.approx(0.6, rel=0.01)


def test_the_command_on_a_card_makes_the_same_model_again(geminet, folder, series):
    settings = "--forecast", "average", "--groups", 2, "--group", 2, "--hold-out", 0.25
    settings += "--no-augment", "--from", "shipped", "--learning-rate", 0.002, "--seed", 5
    geminet("train", *series, "--out", "own", *settings, *QUICK)
    card = read_checkpoint(folder / "own").card
    (folder / "own").unlink()
    geminet(*card.command.split()[1:])
    assert read_checkpoint(folder / "own").card == card
    assert " ".join(map(str, settings[:2])) in card.command


def test_another_seed_gives_another_model(geminet, folder, series):
    for seed in "56":
        geminet("train", *series, "--out", seed, "--seed", seed, *QUICK)
    assert (
        read_checkpoint(folder / "5").card.checksum != read_checkpoint(folder / "6").card.checksum
    )


def test_matrices_that_are_held_out_change_nothing(geminet, folder, series):
    np.save("short.npy", np.load("series.npy")[:18])
    geminet("train", *series, "--out", "held", "--hold-out", 0.25, *QUICK)
    geminet("train", "topology.json", "short.npy", "--out", "short", *QUICK)
    held, short = (read_checkpoint(folder / name).card for name in ("held", "short"))
    assert (held.checksum, held.results) == (short.checksum, short.results)


def test_fine_tuning_that_does_harm_keeps_the_start(geminet, folder, series):
    words = "--from", "shipped", "--learning-rate", 0.99, "--out", "own"
    assert geminet("train", *series, *words, *QUICK).returncode == 0
    card, shipped = read_checkpoint(folder / "own").card, read_checkpoint()
    assert (card.checksum, card.results["step"]) == (shipped.card.checksum, 0)
    assert f"fine-tuned from {shipped.label}" in card.data


def test_a_primal_model_is_stored_but_makes_no_plans(geminet, series):
    words = "--architecture", "primal", "--forecast", "last", "--out", "own"
    assert geminet("train", *series, *words, *QUICK).returncode == 0
    result = geminet("solve", "topology.json", "demands.csv", "--model", "own")
    assert result.returncode == 2
    assert "primal model" in result.stderr


@pytest.fixture
def stopped(geminet, series, monkeypatch):
    """The words of a run that was stopped after step 11, one step past its saved state."""
    words = "train", *series, "--out", "own", "--steps", 14, "--batch-size", 1
    advance = Trainer.advance

    def advance_until_stopped(trainer):
        if trainer.step == 11:
            raise KeyboardInterrupt
        return advance(trainer)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "advance", advance_until_stopped)
        assert geminet(*words).returncode == 130
    return words


def test_a_stopped_run_resumes_to_the_very_same_model(geminet, folder, stopped):
    (folder / "own").unlink()
    assert "Resuming after step 1" in geminet(*stopped).stdout
    resumed = read_checkpoint(folder / "own").card
    assert resumed.results["step"] == 14
    assert not (folder / "own.resume").exists()
    assert "Resuming" not in geminet(*stopped).stdout
    assert read_checkpoint(folder / "own").card == resumed


def test_the_state_of_another_run_is_refused_and_kept(geminet, folder, stopped):
    def complaint(*words):
        before = state.read_bytes()
        result = geminet(*stopped, *words)
        assert (result.returncode, state.read_bytes()) == (2, before)
        assert "own.resume" in result.stderr
        return result.stderr

    state = folder / "own.resume"
    good = state.read_bytes()
    assert "other settings" in complaint("--seed", 1)
    np.save("series.npy", np.load("series.npy")[::-1])
    assert "other data" in complaint()
    state.write_bytes(good[:-1] + bytes([good[-1] ^ 1]))
    assert "checksum" in complaint()
    state.write_bytes(good.replace(b'format_version\\": 1', b'format_version\\": 2', 1))
    assert "format version 2" in complaint()
    state.write_bytes(good[:100])
    assert "damaged" in complaint()
    assert geminet(*stopped, "--steps", 1, "--restart").returncode == 0


def test_two_processes_train_the_model_that_one_does(geminet, folder, series, monkeypatch):
    words = ["train", *series, "--steps", "3", "--batch-size", "3"]
    geminet(*words, "--out", "one")
    geminet(*words[:-1], 2, "--out", "fewer")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    command = [*torchrun, "-m", "geminet", "--", *words, "--out", "two"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.stdout.count("Wrote two") == 1, result.stderr
    one, two, fewer = (
        np.concatenate([one.ravel() for _, one in sorted(read_checkpoint(name).weights.items())])
        for name in ("one", "two", "fewer")
    )
    # Sums in another order round differently, and Muon works in 16 bits.
    assert np.linalg.norm(two - one) < 0.1 * np.linalg.norm(fewer - one)


@pytest.mark.parametrize(("data", "credit"), [("generated", "no real network"), ("zoo", "Knight")])
def test_training_needs_no_files(geminet, folder, monkeypatch, data, credit):
    monkeypatch.setattr(scenarios, "_VALIDATION_NETWORKS", 8)  # All of them would take 20 s.
    assert geminet("train", "--data", data, "--out", "model", *QUICK).returncode == 0
    assert credit in read_checkpoint(folder / "model").card.data


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--out", "absent/model"], "--out"),
        (["--out", "model", "--steps", "0"], "--steps"),
        (["topology.json", "--out", "model"], "DEMANDS"),
        (["topology.json", "idle.npy", "--out", "model"], "no traffic"),
        (["topology.json", "idle.npy", "--out", "idle.npy"], "input of this run"),
        (["topology.json", "idle.npy", "--out", "model", "--forecast", "last"], "more than 12"),
        (["topology.json", "idle.npy", "--out", "model", "--hold-out", "0.5"], "leaves none"),
        (["--out", "model", "--forecast", "last"], "need a series"),
        (["--out", "model", "--hold-out", "nan"], "between 0 and 1"),
        (["--out", "model", "--groups", "2", "--group", "3"], "--group"),
        (["--out", "model", "--from", "topology.json"], "topology.json: is damaged"),
        (["--out", "model", "--from", "shipped", "--architecture", "primal"], "scale-free model"),
        (
            ["topology.json", "demands.csv", "--out", "model", "--groups", "99", "--group", "50"],
            "too little",
        ),
    ],
)
def test_bad_input_is_named(geminet, words, complaint):
    np.save("idle.npy", np.zeros((3, 3)))
    result = geminet("train", *words)
    assert result.returncode == 2
    assert complaint in result.stderr
