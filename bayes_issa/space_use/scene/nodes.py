"""The few kernels that stand for all of them, where movement depends on place."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.model.design.columns import Factor

NODES_PER_FACTOR = 6
MOST_KERNELS = 36


@dataclass(frozen=True, eq=False)
class Node:
    """Values of the factors that shape a kernel, and that kernel's share at each site."""

    factors: dict[Factor, float]
    share: Floats | float


def make_nodes(shaping: Mapping[Factor, Floats]) -> list[Node]:
    """Give a node to each class, and interpolate linearly along a continuous factor.

    Stops early, with more than `MOST_KERNELS` nodes, if that many are not enough.
    """
    nodes = [Node({}, 1.0)]
    for factor, values in shaping.items():
        knots = np.unique(values)
        if len(knots) > NODES_PER_FACTOR:
            knots = np.linspace(knots[0], knots[-1], NODES_PER_FACTOR)
        hats = [np.interp(values, knots, row).astype(np.float32) for row in np.eye(len(knots))]
        split = (
            Node(node.factors | {factor: float(knot)}, node.share * hat)
            for node in nodes
            for knot, hat in zip(knots, hats, strict=True)
        )
        nodes = [node for node in split if np.any(node.share)]
        if len(nodes) > MOST_KERNELS:
            break
    return nodes
