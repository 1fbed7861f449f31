"""What a site is described by: its nodes, and how each link fades."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...common.checks import check_flag, check_integer, check_number

Vector = Sequence[float | Tensor] | Tensor
_MOST_IN_ONE_PLACE = 1024
ROUNDING = 1e-6  # in radians. cos 90° is 6e-17 in double precision, and -4e-8 in single


@dataclass(frozen=True)
class Node:
    """A planar array of antennas, or a surface of reflecting elements.

    Elements are numbered row by row. Seen from the front, that is from left to right and from the
    bottom up. Each is isotropic, so only the array's geometry depends on `facing`.

    Args:
        position: the centre's x, y and z in metres, with z up. Draws are differentiable in it if it
            is a tensor, or holds some.
        array: the number of rows, which are horizontal, and of columns.
        spacing: between neighbouring elements, in wavelengths.
        facing: the direction that the array's plane is normal to.
        radius: for each draw, the node moves to a uniform point of a horizontal disc of this many
            metres around `position`.
        rectangle: or of a horizontal rectangle around it, with these sides along x and y.
        count: for users and Eves, how many stand here. Each moves and fades on its own.

    Example:
        >>> irs.Node((50, 5, 3), array=(8, 8), facing=(0, -1, 0)).elements
        64
    """

    position: Vector
    array: tuple[int, int] = (1, 1)
    spacing: float = 0.5
    facing: Vector = (1, 0, 0)
    radius: float = 0
    rectangle: tuple[float, float] = (0, 0)
    count: int = 1

    def __post_init__(self) -> None:
        sides = _listed(self.array)
        if not isinstance(sides, list | tuple) or len(sides) != 2:
            raise ValueError(f"array must be (rows, columns), as in (1, 4), got {self.array!r}")
        lengths = _listed(self.rectangle)
        if not isinstance(lengths, list | tuple) or len(lengths) != 2:
            raise ValueError(
                f"rectangle must be its sides along x and y, as in (30, 70), got {self.rectangle!r}"
            )
        checked = {
            "position": _checked_vector("position", self.position),
            "array": tuple(check_integer("each side of array", side, 1) for side in sides),
            "spacing": check_number("spacing", self.spacing, positive=True),
            "facing": _checked_vector("facing", self.facing),
            "radius": check_number("radius", self.radius, 0),
            "rectangle": tuple(check_number("each side of rectangle", x, 0) for x in lengths),
            "count": check_integer("count", self.count, 0, _MOST_IN_ONE_PLACE),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not as_point(self.facing).any():
            raise ValueError("facing must be a direction, as in (0, -1, 0), got (0, 0, 0)")
        if self.radius and any(self.rectangle):
            raise ValueError("radius and rectangle both say where the node moves; give one of them")

    @property
    def elements(self) -> int:
        """Rows times columns."""
        return self.array[0] * self.array[1]


def one_by_one(nodes: Sequence[Node]) -> list[Node]:
    """Return the nodes with each repeated as its `count` says."""
    return [node for node in nodes for _ in range(node.count)]


def moves(node: Node) -> bool:
    """Return whether the node gets a random position in each draw."""
    return bool(node.radius or any(node.rectangle))


@dataclass(frozen=True)
class Propagation:
    r"""How one kind of link fades.

    Between two nodes whose centres are d metres apart, the channel is

    .. math:: H = \sqrt{\frac{g_0 d^{-\alpha}}{1 + \kappa}} \left(\sqrt{\kappa} A + S\right).

    The line of sight is :math:`A_{mn} = \exp(-2\pi j d_{mn} / \lambda)`, from the distance between
    the two elements, so it holds in the near field too. The scattering S is Gaussian, of power 1.

    Args:
        exponent: the path-loss exponent α.
        rician_factor: κ, a linear ratio. 0 is Rayleigh fading, and inf the line of sight alone.
        reference_gain_db: the gain g₀ at 1 m. By default that of free space, ``(λ / 4π)²``.
        correlated: scattering comes from all directions, so two elements of one node that are d
            apart correlate as ``sinc(2 d / λ)`` (Björnson and Sanguinetti, 2021).

    Example:
        >>> mostly_line_of_sight = irs.Propagation(exponent=2.2, rician_factor=10)
    """

    exponent: float = 2
    rician_factor: float = 0
    reference_gain_db: float | None = None
    correlated: bool = False

    def __post_init__(self) -> None:
        check_number("exponent", self.exponent, 0)
        check_flag("correlated", self.correlated)
        if self.rician_factor != math.inf:
            check_number("rician_factor", self.rician_factor, 0)
        gain = self.reference_gain_db
        if gain is not None and abs(check_number("reference_gain_db", gain)) > 300:
            raise ValueError(f"reference_gain_db must be in dB, such as -30, got {gain!r}")


def mean_gain(propagation: Propagation, distance: Tensor, wavelength: float) -> Tensor:
    """Return a link's mean power gain at `distance` metres, as a linear ratio."""
    reference = (wavelength / (4 * math.pi)) ** 2
    if propagation.reference_gain_db is not None:
        reference = 10 ** (propagation.reference_gain_db / 10)
    return reference * distance**-propagation.exponent


def as_point(vector: Vector) -> Tensor:
    """Return a vector in float64 on the CPU, where all geometry is done, keeping any gradient."""
    return torch.stack(
        [torch.as_tensor(x, dtype=torch.float64, device="cpu").view(()) for x in vector]
    )


def facing_of(node: Node) -> Tensor:
    """Return the direction that a node faces, made exactly vertical where it nearly is.

    Otherwise rounding would choose the direction of its rows.
    """
    facing = as_point(node.facing)
    if facing[:2].norm() <= ROUNDING * facing[2].abs():
        return facing * facing.new_tensor([0, 0, 1])
    return facing


def element_offsets(node: Node) -> Tensor:
    """Return each element's offset from the node's centre, in wavelengths, ``(elements, 3)``."""
    normal = facing_of(node)
    normal, (x_axis, _, z_axis) = normal / normal.norm(), torch.eye(3, device="cpu").double()
    along = torch.linalg.cross(z_axis, normal)
    along = along / along.norm() if along.any() else x_axis  # on a ceiling, rows run along x
    row, column = (
        torch.arange(size, device="cpu").double() - (size - 1) / 2 for size in node.array
    )
    grid = row[:, None, None] * torch.linalg.cross(normal, along) + column[:, None] * along
    return node.spacing * grid.reshape(-1, 3)


def _listed(given: Any) -> Any:
    """Convert an array or a tensor to a list, and return anything else as it is."""
    return given.tolist() if hasattr(given, "tolist") else given


def _checked_vector(name: str, given: Any) -> Vector:
    """Return a vector, and raise unless it is three finite numbers.

    Tensors are kept as they are, so that an optimiser's steps reach the next draw.
    """
    entries = _listed(given)
    if not isinstance(entries, list | tuple) or len(entries) != 3:
        raise ValueError(f"{name} must be (x, y, z), with z up, got {given!r:.60}")
    numbers = [
        check_number(f"each of {name}", x.item() if torch.is_tensor(x) and x.numel() == 1 else x)
        for x in entries
    ]
    if isinstance(given, Tensor):
        return given
    return tuple(x if torch.is_tensor(x) else y for x, y in zip(entries, numbers, strict=True))
