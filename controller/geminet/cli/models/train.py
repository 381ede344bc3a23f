"""`geminet train`: learn a model from generated scenarios, or from one network's series."""

import argparse
import importlib.util
import math
import shlex
from pathlib import Path

from geminet.cli.arguments import add_format, checked
from geminet.cli.demand_arguments import add_demand_arguments, demand_words
from geminet.cli.input_files import InputFiles, print_warnings
from geminet.errors import InputError, quoted
from geminet.formats.fields import parse_capacity
from geminet.learning.augmentation import AugmentedSampler
from geminet.learning.checkpoint import ARCHITECTURES, PRIMAL, Card, Checkpoint, read_checkpoint
from geminet.learning.graphs import random_graph, zoo_graphs
from geminet.learning.scenarios import GeneratedSampler, PairGroupSampler, Sampler, SeriesSampler
from geminet.solver.device import check_device, torch_device
from geminet.solver.model import ARCHITECTURE
from geminet.traffic.forecast import METHODS

_SHIPPED = "shipped"
# The options that decide the result, beside the files and --augment.
_SETTINGS = (
    "data", "default_capacity", "architecture", "hold_out", "forecast", "groups", "group",
    "learning_rate", "steps", "batch_size", "seed", "format",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, positive, share = parser.add_argument, checked(_positive), checked(_share)
    add("topology", nargs="?", type=Path, metavar="TOPOLOGY", help="learn from this network alone")
    add("demands", nargs="?", type=Path, metavar="DEMANDS", help="its series of matrices")
    add("--out", type=Path, required=True, metavar="MODEL", help="the checkpoint to write")
    add("--steps", type=positive, default=2000, metavar="N", help="default 2000")
    add("--batch-size", type=positive, default=8, metavar="B", help="default 8")
    add("--seed", type=checked(_whole), default=0, metavar="S", help="default 0")
    add("--from", dest="start", metavar="MODEL", help=f"fine-tune this checkpoint, or '{_SHIPPED}'")
    add("--architecture", choices=list(ARCHITECTURES), help=f"default {ARCHITECTURE}")
    add("--learning-rate", type=share, metavar="R", help="default 0.01, or 0.001 with --from")
    add("--hold-out", type=share, metavar="SHARE", help="leave this last part of the series unseen")
    add("--forecast", choices=METHODS, help="tell the model a forecast; judge it on what came")
    add("--groups", type=positive, metavar="S", help="train on one of S groups of pairs")
    add("--group", type=positive, metavar="G", help="which of them; default 1")
    add(
        "--augment",
        action=argparse.BooleanOptionalAction,
        help="add failures, capacity changes and node changes; on by default for a series",
    )
    add("--device", choices=["cpu", "cuda"], default="cpu", help="default cpu")
    add("--restart", action="store_true", help="do not resume a run that was stopped")
    add(
        "--data",
        choices=["generated", "zoo"],
        help="without TOPOLOGY: generated graphs (default), or those of the Topology Zoo",
    )
    add(
        "--default-capacity",
        type=checked(parse_capacity),
        metavar="RATE",
        help="the capacity of links that give none",
    )
    add_format(parser)
    add_demand_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    start = _start(arguments)
    sampler, data = _series(arguments) if arguments.topology else _generated(arguments)
    sampler = _varied(sampler, arguments)
    from geminet.cli.models.train_run import Run
    from geminet.learning.training import Trainer, TrainingOptions, joined_workers

    architecture = start.card.architecture if start else arguments.architecture or ARCHITECTURE
    if architecture == PRIMAL and arguments.device != "cpu":
        raise InputError(f"the {PRIMAL} architecture trains on the CPU only", "--device")
    options = TrainingOptions(
        device=torch_device(arguments.device, 0),
        steps=arguments.steps,
        batch_size=arguments.batch_size,
        seed=arguments.seed,
        architecture=architecture,
        learning_rate=arguments.learning_rate,
    )
    card = Card(
        name=arguments.out.stem,
        architecture=architecture,
        width=start.card.width if start else ARCHITECTURES[architecture].width,
        command=_command(arguments),
        seed=options.seed,
        data=f"{data}; fine-tuned from {start.label} ({start.card.data})" if start else data,
    )
    inputs = sampler.fingerprint + (start.card.checksum if start else "")
    with joined_workers() as workers:
        trainer = Trainer(sampler, options, start.weights if start else None, workers)
        training = Run(trainer, workers, card, inputs, arguments.out)
        if not arguments.restart:
            training.resume()
        training.train(options.steps, fine_tuning=start is not None)
    return 0


def _check(arguments: argparse.Namespace) -> None:
    out: Path = arguments.out
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"{out} is not a file in a folder that exists", "--out")
    start = None if arguments.start in (None, _SHIPPED) else Path(arguments.start)
    read = [path.resolve() for path in (arguments.topology, arguments.demands, start) if path]
    if out.resolve() in read:
        raise InputError(f"{out} is an input of this run; choose another file", "--out")
    if arguments.topology and (arguments.demands is None or arguments.data is not None):
        raise InputError("give TOPOLOGY and DEMANDS together, and then no --data")
    if not arguments.topology and (arguments.forecast or arguments.hold_out):
        raise InputError("--forecast and --hold-out need a series: give TOPOLOGY and DEMANDS")
    if (arguments.group or 1) > (arguments.groups or 1):
        raise InputError(f"must be at most --groups, which is {arguments.groups or 1}", "--group")
    if importlib.util.find_spec("torch") is None:
        raise InputError("training needs torch: install Geminet with its torch extra")
    check_device(arguments.device)


def _start(arguments: argparse.Namespace) -> Checkpoint | None:
    if arguments.start is None:
        return None
    start = read_checkpoint(None if arguments.start == _SHIPPED else Path(arguments.start))
    if arguments.architecture not in (None, start.card.architecture):
        raise InputError(f"{start.label} is a {start.card.architecture} model", "--architecture")
    return start


def _series(arguments: argparse.Namespace) -> tuple[Sampler, str]:
    """The scenarios, and a description of them for the card."""
    files = InputFiles(arguments, arguments.demands)
    topology, series = files.topology(needs_capacities=False), files.series()
    print_warnings(files.warnings())
    used = len(series) - math.ceil(len(series) * (arguments.hold_out or 0))
    if used == 0:
        raise InputError(f"leaves none of the {len(series)} matrices to learn from", "--hold-out")
    described = f"{arguments.topology.name} with {used} matrices of {arguments.demands.name}"
    return SeriesSampler(topology, series[:used], arguments.forecast), described


def _generated(arguments: argparse.Namespace) -> tuple[Sampler, str]:
    if arguments.data == "zoo":
        graphs = list(zoo_graphs().values())
        sampler = GeneratedSampler(lambda rng: graphs[rng.integers(len(graphs))], arguments.seed)
        return sampler, (
            f"{len(graphs)} graphs of the Internet Topology Zoo (Knight et al. 2011, CC BY 4.0), "
            "with generated metrics, capacities and traffic"
        )
    sampler = GeneratedSampler(random_graph, arguments.seed)
    return sampler, "generated graphs, metrics, capacities and traffic; no real network"


def _varied(sampler: Sampler, arguments: argparse.Namespace) -> Sampler:
    if arguments.augment or (arguments.augment is None and arguments.topology):
        sampler = AugmentedSampler(sampler, arguments.seed)
    if (arguments.groups or 1) > 1:
        group = (arguments.group or 1) - 1
        sampler = PairGroupSampler(sampler, arguments.groups, group, arguments.seed)
    return sampler


def _command(arguments: argparse.Namespace) -> str:
    """The command line for the model's card. Cards get shared, so files lose their folders."""
    words = [path.name for path in (arguments.topology, arguments.demands) if path]
    words += demand_words(arguments)
    words += [word for entry in arguments.column for word in ("--column", "=".join(entry))]
    words += ["--node-order", arguments.node_order] if arguments.node_order else []
    if arguments.start is not None:
        words += ["--from", Path(arguments.start).name]
    if arguments.augment is not None:
        words.append("--augment" if arguments.augment else "--no-augment")
    for option in _SETTINGS:
        if (value := getattr(arguments, option)) is not None:
            words += [f"--{option.replace('_', '-')}", str(value)]
    return shlex.join(["geminet", "train", *words, "--out", arguments.out.name])


def _whole(text: str, least: int = 0) -> int:
    if not text.isdecimal() or len(text) > 18 or int(text) < least:
        raise InputError(f"must be a whole number from {least} up, not {quoted(text)}")
    return int(text)


def _positive(text: str) -> int:
    return _whole(text, 1)


def _share(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < 1:
        raise InputError(f"must be a number between 0 and 1, not {quoted(text)}")
    return value
