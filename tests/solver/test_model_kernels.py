"""The compiled update is the model that was trained."""

import numpy as np
import pytest

from geminet.learning.checkpoint import load_model
from geminet.solver.links import Links
from geminet.solver.model_kernels import compiled
from geminet.solver.problem import Problem
from tests.solver.reference import backbone


@pytest.mark.parametrize("seed", range(3))
def test_each_compiled_step_matches_the_array_operations(seed):
    problem, model = Problem(*backbone(seed)), load_model()
    links, fast = Links(problem), compiled(model)
    assert type(fast) is not type(model)
    found, wanted = fast.start(links), model.start(links)
    for _ in range(8):
        for ours, theirs in zip(found, wanted, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)
        utilisation = problem.flows(wanted.price) / links.capacity
        found, wanted = (one.update(links, wanted, utilisation) for one in (fast, model))
