"""`Deployment`: a whole site, and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common.checks import check_device, check_dtype, check_integer, check_number
from ...common.memory import check_batch_fits
from ...common.random_numbers import check_seed, resolve_seed
from ..fields import LINKS, POWERS
from ..noise import Levels, as_argument, checked_levels
from ..problem import Problem
from ..receivers import Receivers
from .drawing import ROLES, Group, Link
from .parts import Node, Propagation, one_by_one
from .placement import check_placement

SPEED_OF_LIGHT = 299_792_458.0
_LOWEST_FREQUENCY, _HIGHEST_FREQUENCY = 1e6, 1e15
_DEFAULT = Propagation()


class Positions(NamedTuple):
    """The centres of a site's nodes in each draw, in metres."""

    alice: Tensor  # (count, 3)
    surfaces: Tensor  # (count, surfaces, 3), and so on
    bobs: Tensor
    eves: Tensor


@dataclass(frozen=True, kw_only=True)
class Deployment:
    """A site with planar arrays anywhere in space, from which to draw channels.

    Args:
        frequency: the carrier's, in hertz.
        power: Alice's transmit power in watts.
        noise_bob: the noise power at each user's antennas, in watts: one, or a list of each one's.
        noise_eve: the same at each Eve's; `noise_bob` by default.
        alice: the sender, a `Node`.
        surfaces: any number of nodes, whose elements join along L. Nothing is reflected twice.
        bobs: the users, one or more, with as many antennas each.
        eves: any number, with as many antennas each.
        h_ai: the `Propagation` from Alice to the surfaces, or None to block those links.
        h_ib: likewise from the surfaces to the users.
        h_ie: likewise from the surfaces to the Eves.
        h_ab: likewise from Alice to the users.
        h_ae: likewise from Alice to the Eves.
        leakage: as in `Problem`.
        fairness: likewise.
        weights: likewise.

    Example:
        >>> site = irs.Deployment(
        ...     frequency=3.5e9, power=1.0, noise_bob=1e-12,
        ...     alice=irs.Node((0, 0, 10), array=(1, 4)),
        ...     surfaces=[irs.Node((50, 5, 3), array=(8, 8), facing=(0, -1, 0))],
        ...     bobs=[irs.Node((48, 0, 1.5), radius=3)], eves=[irs.Node((44, 0, 1.5))],
        ... )
        >>> site.sample(10, seed=0).h_ai.shape
        torch.Size([10, 64, 4])
    """

    frequency: float
    power: float
    noise_bob: Levels
    noise_eve: Levels | None = None
    alice: Node
    surfaces: Sequence[Node] = ()
    bobs: Sequence[Node]
    eves: Sequence[Node] = ()
    h_ai: Propagation | None = _DEFAULT
    h_ib: Propagation | None = _DEFAULT
    h_ie: Propagation | None = _DEFAULT
    h_ab: Propagation | None = _DEFAULT
    h_ae: Propagation | None = _DEFAULT
    leakage: str = "worst"
    fairness: str = "sum"
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not _LOWEST_FREQUENCY <= check_number("frequency", self.frequency) <= _HIGHEST_FREQUENCY:
            raise ValueError(
                f"frequency must be in hertz, from {_LOWEST_FREQUENCY:g} to "
                f"{_HIGHEST_FREQUENCY:g}, got {self.frequency:g}; write 3.5 GHz as 3.5e9"
            )
        check_number("power, in watts,", self.power, positive=True)
        if not isinstance(self.alice, Node):
            raise TypeError(f"alice must be one Node, got {self.alice!r:.60}")
        for role in ("surfaces", "bobs", "eves"):
            object.__setattr__(self, role, _checked_nodes(role, getattr(self, role)))
        if any(node.count != 1 for node in (self.alice, *self.surfaces)):
            raise ValueError(
                "count is for bobs and eves; list each surface, and leave it out there"
            )
        for link in LINKS:
            if not isinstance(given := getattr(self, link), Propagation | None):
                raise TypeError(f"{link} must be a Propagation, or None to block it, got {given!r}")
        receivers = receivers_of(self).checked()
        object.__setattr__(self, "weights", receivers.weights)
        for name, levels in checked_levels(self, receivers).items():
            object.__setattr__(self, name, levels)
        open_links = [link for link in LINKS if getattr(self, link) is not None]
        check_placement(nodes_of(self), open_links)

    @property
    def wavelength(self) -> float:
        """The wavelength in metres."""
        return SPEED_OF_LIGHT / self.frequency

    @property
    def antennas(self) -> int:
        """N, the number of Alice's antennas."""
        return self.alice.elements

    @property
    def elements(self) -> int:
        """L, over all the surfaces. With none, a problem has one element that reflects nothing."""
        return max(1, sum(surface.elements for surface in self.surfaces))

    @property
    def eve_antennas(self) -> int:
        """M, at each Eve."""
        return self.eves[0].elements if one_by_one(self.eves) else 1

    def sample(
        self,
        count: int,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
        device: str | torch.device | None = None,
        *,
        first: int = 0,
    ) -> Problem:
        """Draws number `first` to `first + count` of the endless sequence that `seed` names.

        A draw is the same for every count, dtype and device, and sites of the same sizes share
        their fading. It is differentiable in any position that was given as a tensor.
        """
        count, first = check_integer("count", count), check_integer("first", first)
        groups, dtype = self._node_groups(resolve_seed(seed)), check_dtype(dtype)
        device, receivers = check_device(device or "cpu"), receivers_of(self)
        sizes = {letter: max(1, sum(group.sizes)) for letter, group in groups.items()}
        entries = sum(sizes[link[3]] * sizes[link[2]] for link in LINKS)
        check_batch_fits(torch.Size([count]), 2 * entries * dtype.itemsize, torch.device("cpu"))
        given: dict[str, Any] = {name: as_argument(getattr(self, name)) for name in POWERS}
        for stream, link in enumerate(LINKS):
            to, source, propagation = groups[link[3]], groups[link[2]], getattr(self, link)
            if propagation is None or not (to.nodes and source.nodes):
                shape = count, sizes[link[3]], sizes[link[2]]
                given[link] = torch.zeros(shape, dtype=dtype, device=device)
            else:
                drawn = Link(to, source, propagation, stream).draw(first, count, dtype)
                given[link] = drawn.to(device)
        if self.noise_eve is None and isinstance(self.noise_bob, tuple):
            given["noise_eve"] = self.noise_bob[0]  # they are all the same, or there is no Eve
        return Problem(**given, **receivers.for_a_problem())

    def positions(self, count: int, seed: int, *, first: int = 0) -> Positions:
        """Where the nodes' centres stand in the same draws of `sample`, in metres.

        Returns:
            A named tuple of `alice`, ``(count, 3)``, and of `surfaces`, `bobs` and `eves`, each
            ``(count, nodes, 3)``.
        """
        count, first = check_integer("count", count), check_integer("first", first)
        groups = self._node_groups(check_seed("seed", seed)).values()
        alice, *others = (group.centres(first, count) for group in groups)
        return Positions(alice[:, 0], *others)

    def _node_groups(self, seed: int) -> dict[str, Group]:
        """Return the `Group` of each role, by its letter in a link's name."""
        nodes = nodes_of(self)
        return {k: Group(role, nodes[role], self.wavelength, seed) for k, role in ROLES.items()}


def nodes_of(site: Deployment) -> dict[str, Sequence[Node]]:
    """Return a site's nodes by their role, with an entry for each user and each Eve."""
    receivers = {"bobs": one_by_one(site.bobs), "eves": one_by_one(site.eves)}
    return {"alice": [site.alice], "surfaces": site.surfaces, **receivers}


def receivers_of(site: Deployment) -> Receivers:
    weights: Any = site.weights
    antennas, users = site.bobs[0].elements, len(one_by_one(site.bobs))
    return Receivers(
        bob_antennas=antennas,
        eves=len(one_by_one(site.eves)),
        leakage=site.leakage,
        users=users,
        fairness=site.fairness,
        weights=weights,
    )


def _checked_nodes(role: str, given: Any) -> tuple[Node, ...]:
    """Check one role's nodes, and return them as a tuple. Only surfaces may differ in size."""
    nodes = (given,) if isinstance(given, Node) else given
    if not isinstance(nodes, list | tuple) or not all(isinstance(each, Node) for each in nodes):
        raise TypeError(f"{role} must be a list of Nodes, got {given!r:.60}")
    if role == "bobs" and not one_by_one(nodes):
        raise ValueError("bobs is empty; give at least one user")
    for index, node in enumerate(nodes if role != "surfaces" else ()):
        if node.elements != nodes[0].elements:
            raise ValueError(
                f"{role}.{index} has the array {node.array}, but {role}.0 has {nodes[0].array}; "
                f"give all {role} as many antennas"
            )
    return tuple(nodes)
