"""Good and bad models, made from the shipped one."""

from dataclasses import replace

import numpy as np

from geminet.learning.checkpoint import ARCHITECTURES, Checkpoint, read_checkpoint


def twin(name, **card):
    shipped = read_checkpoint()
    return Checkpoint.of(replace(shipped.card, name=name, **card), shipped.weights)


def filled(name, value):
    """With -1 its prices stay at 0, so nearly all traffic takes shortest paths."""
    shipped = read_checkpoint()
    weights = {key: np.full_like(array, value) for key, array in shipped.weights.items()}
    return Checkpoint.of(replace(shipped.card, name=name), weights)


def untrained(architecture):
    kind = ARCHITECTURES[architecture]
    weights = {key: np.zeros(shape, np.float32) for key, shape in kind.shapes(kind.width).items()}
    card = replace(read_checkpoint().card, name="own", architecture=architecture, width=kind.width)
    return Checkpoint.of(card, weights)


def id_of(checkpoint):
    return checkpoint.model().name
