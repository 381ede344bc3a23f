"""The solver's options, which the commands that plan on files share."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from geminet.errors import InputError
from geminet.formats.files import naming_file, read_pair_rules
from geminet.network.classes import TrafficClass
from geminet.network.topology import Topology
from geminet.paths.shortest import DEFAULT_PATHS_PER_PAIR, MAX_PATHS_PER_PAIR
from geminet.planning.policy import BASES, MODES, MOST_PATHS, PathPolicy
from geminet.solver.solution import (
    DEFAULT_GAP,
    DEFAULT_TIME_LIMIT_SECONDS,
    DEVICES,
    OBJECTIVES,
    SolveOptions,
)

_ROUTER_LIMITS = {
    "max_segments": "the labels that a head-end can push, where its node does not say",
    "max_lists": "the most segment lists in one policy",
    "max_policies": "the most policies of one head-end",
}


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    solver = parser.add_argument_group("solver")
    stop = solver.add_mutually_exclusive_group()
    stop.add_argument(
        "--gap",
        type=float,
        default=DEFAULT_GAP,
        metavar="G",
        help="stop once MLU <= (1 + G) x the lower bound (default: %(default)s)",
    )
    stop.add_argument(
        "--iterations",
        type=int,
        metavar="N",
        help="run at most N updates of the learned model, and no other optimiser",
    )
    solver.add_argument(
        "--time-limit",
        type=float,
        default=DEFAULT_TIME_LIMIT_SECONDS,
        metavar="SECONDS",
        help="stop optimising then, with the best plan so far (default: %(default)g)",
    )
    solver.add_argument(
        "--paths",
        choices=MODES,
        default="shortest",
        help="each pair's shortest paths, or those that link prices choose (default: %(default)s)",
    )
    solver.add_argument(
        "--max-stretch",
        type=float,
        metavar="S",
        help="use no path longer than S times its pair's shortest",
    )
    solver.add_argument(
        "--pairs", type=Path, metavar="FILE", help="delay limits and own tunnels for some pairs"
    )
    solver.add_argument(
        "--paths-per-pair",
        type=int,
        choices=range(1, MAX_PATHS_PER_PAIR + 1),
        default=DEFAULT_PATHS_PER_PAIR,
        metavar="K",
        help=f"from 1 to {MAX_PATHS_PER_PAIR} (default: %(default)s)",
    )
    solver.add_argument(
        "--max-paths",
        type=int,
        metavar="M",
        help=f"with adaptive paths, a pair that needs more than K may have M, up to {MOST_PATHS}",
    )
    solver.add_argument(
        "--base",
        choices=BASES,
        default="none",
        help="igp leaves traffic on ECMP, and steers few pairs, always on adaptive paths "
        "(default: %(default)s)",
    )
    solver.add_argument(
        "--max-steered", type=int, metavar="N", help="with --base igp, steer at most N pairs"
    )
    for name, meaning in _ROUTER_LIMITS.items():
        solver.add_argument(
            f"--{name.replace('_', '-')}",
            type=int,
            default=getattr(PathPolicy, name),
            metavar="N",
            help=f"with --base igp and segments, {meaning} (default: %(default)s)",
        )
    solver.add_argument(
        "--model", type=Path, metavar="M", help="a checkpoint to use in place of the shipped one"
    )
    solver.add_argument(
        "--device", choices=DEVICES, default="auto", help="where to solve (default: %(default)s)"
    )


def add_objective_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("overload and failures")
    group.add_argument(
        "--objective",
        choices=OBJECTIVES,
        default="mlu",
        help="the lowest MLU, or the most traffic that fits (default: %(default)s)",
    )
    group.add_argument(
        "--min-share",
        type=float,
        default=0.0,
        metavar="F",
        help="with throughput, admit this share of each pair's demand before any pair gets more",
    )
    group.add_argument(
        "--protect",
        type=float,
        metavar="S",
        help="give up at most the share S of the MLU, to lower the worst MLU just after a failure",
    )
    return group


def solver_options(arguments: argparse.Namespace) -> SolveOptions:
    with naming_flag():
        return SolveOptions(
            gap=arguments.gap,
            iterations=arguments.iterations,
            time_limit_seconds=arguments.time_limit,
            device=arguments.device,
        )


def path_policy(
    arguments: argparse.Namespace, topology: Topology, classes: tuple[TrafficClass, ...] = ()
) -> PathPolicy:
    with naming_flag():
        policy = PathPolicy(
            mode=arguments.paths,
            paths_per_pair=arguments.paths_per_pair,
            max_stretch=arguments.max_stretch,
            max_paths=arguments.max_paths,
            classes=classes,
            base=arguments.base,
            max_steered=arguments.max_steered,
            **{name: getattr(arguments, name) for name in _ROUTER_LIMITS},
        )
        policy.check_options(arguments.iterations, getattr(arguments, "robust", None))
    if arguments.pairs is None:
        return policy
    rules = read_pair_rules(arguments.pairs, topology)
    with naming_file(arguments.pairs):
        return replace(policy, rules=rules)


@contextmanager
def naming_flag() -> Iterator[None]:
    """Turn the field of an InputError, which is an option's name, into its flag."""
    try:
        yield
    except InputError as error:
        if not error.field.isidentifier():
            raise
        raise InputError(error.reason, f"--{error.field.replace('_', '-')}") from None
