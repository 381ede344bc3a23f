"""What `solve`, `what-if` and `sweep` plan for: the files and the options, read and checked."""

import argparse
from dataclasses import dataclass, replace

from geminet.cli.files.class_arguments import defined_classes, traffic_by_class
from geminet.cli.files.solver_arguments import naming_flag, path_policy, solver_options
from geminet.cli.input_files import InputFiles
from geminet.learning.checkpoint import load_model
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.loading import load_kernels
from geminet.planning.objectives import check_supported, finished_plan
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.solver.model import Model
from geminet.solver.solution import SolveOptions


@dataclass(frozen=True)
class PlanningInputs:
    """A network, its traffic, and how to plan for them."""

    topology: Topology
    demands: Demands
    model: Model
    options: SolveOptions
    policy: PathPolicy
    files: InputFiles
    warnings: list[str]  # about the files

    def plan(self, *, previous: Plan | None = None, slots: int | None = None) -> Plan:
        load_kernels(self.options.device, self.policy)
        arguments = self.topology, self.demands, self.model, self.options, self.policy
        return finished_plan(*arguments, previous=previous, slots=slots)


def read_planning_inputs(given: argparse.Namespace) -> PlanningInputs:
    """Read the files of a command that has the options for classes, objectives and the solver."""
    options = solver_options(given)
    with naming_flag():
        options = replace(
            options, objective=given.objective, min_share=given.min_share, protect=given.protect
        )
    files = InputFiles(given, given.demands)
    topology = files.topology()
    classes = defined_classes(given, topology)
    demands, class_warnings = traffic_by_class(given, files, classes)
    model, policy = load_model(given.model), path_policy(given, topology, classes)
    with naming_flag():
        check_supported(policy, options)
    warnings = files.warnings() + class_warnings
    return PlanningInputs(topology, demands, model, options, policy, files, warnings)
