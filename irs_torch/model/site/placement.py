"""Checks of where a site's nodes stand."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...common.checks import warn
from .drawing import ROLES
from .parts import ROUNDING, Node, as_point, facing_of, moves

Nodes = Mapping[str, Sequence[Node]]  # by role


class Placed(NamedTuple):
    """A node with its name, its role and its position as plain numbers."""

    name: str  # such as "alice" or "bobs.0"
    role: str
    node: Node
    position: list[float]


def placed(nodes: Nodes) -> list[Placed]:
    """Return all the nodes as one list of `Placed`."""
    return [
        Placed(role if role == "alice" else f"{role}.{k}", role, x, as_point(x.position).tolist())
        for role, group in nodes.items()
        for k, x in enumerate(group)
    ]


def ends_of(link: str, everyone: Sequence[Placed]) -> Iterator[tuple[Placed, ...]]:
    """Return every pair of a sender and a receiver that `link` joins."""
    return itertools.product(*([x for x in everyone if x.role == ROLES[end]] for end in link[2:]))


def check_placement(nodes: Nodes, open_links: Sequence[str]) -> None:
    """Raise if two fixed nodes coincide, unless both are receivers.

    Warn if the ends of an open link can meet, or if one can be behind the surface at the other.
    """
    everyone = placed(nodes)
    for one, other in itertools.combinations(everyone, 2):
        both_listen = {one.role, other.role} <= {"bobs", "eves"}  # no link joins those
        moving = moves(one.node) or moves(other.node)
        if one.position == other.position and not (both_listen or moving):
            raise ValueError(
                f"{one.name} and {other.name} coincide at {tuple(one.position)}; move one, or give "
                "it a radius"
            )
    for link in open_links:
        for sender, receiver in ends_of(link, everyone):
            _warn_if_they_can_meet(sender, receiver)
            if "i" in link[2:]:
                _warn_if_behind(*((receiver, sender) if link == "h_ai" else (sender, receiver)))


def _warn_if_they_can_meet(one: Placed, other: Placed) -> None:
    level, radii = one.position[2] == other.position[2], one.node.radius + other.node.radius
    sides = np.add(one.node.rectangle, other.node.rectangle)
    gaps = np.maximum(abs(np.subtract(one.position, other.position)[:2]) - sides / 2, 0)
    if level and math.hypot(*gaps) <= radii:
        area = "rectangle" if sides.any() else "radius"
        warn(
            f"within their {area}, {one.name} and {other.name} can come arbitrarily close, where "
            "the gain has no limit; give them different heights"
        )


def _warn_if_behind(surface: Placed, other: Placed) -> None:
    facing = facing_of(surface.node).tolist()
    ahead = sum(
        n * (x - y) for n, x, y in zip(facing, other.position, surface.position, strict=True)
    )
    ahead += ROUNDING * math.hypot(*facing) * math.dist(other.position, surface.position)
    sides = np.add(surface.node.rectangle, other.node.rectangle)
    by_discs = (surface.node.radius + other.node.radius) * math.hypot(*facing[:2])
    if ahead < by_discs + np.abs(facing[:2]) @ sides / 2:
        warn(
            f"{other.name} {'is' if ahead < 0 else 'can move'} behind {surface.name}, which faces "
            f"{tuple(facing)}. Its channels are drawn as if the surface reached it; check facing"
        )
