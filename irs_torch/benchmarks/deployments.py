"""The sites that the benchmarks draw from."""

import math

from ..model.site.deployment import Deployment
from ..model.site.parts import Node, Propagation

RICIAN, _OBSTRUCTED = Propagation(2.2, rician_factor=10), Propagation(exponent=4)
CORRELATED = Propagation(2.2, rician_factor=1, correlated=True)
_SIGHT = Propagation(rician_factor=math.inf)


def street(
    side: int, reflected: Propagation = CORRELATED, spacing: float = 0.5, eve: int = 1
) -> Deployment:
    """Return a site with a square surface on a wall, beside a user whom Alice reaches poorly.

    The surface has `side` elements each way, and Eve has `eve` antennas. The user's place is drawn.
    """
    return Deployment(
        frequency=3.5e9,
        power=1.0,
        noise_bob=1e-12,
        alice=Node((0, 0, 10), array=(1, 4)),
        surfaces=[Node((50, 5, 3), (side, side), spacing, facing=(0, -1, 0))],
        bobs=[Node((48, 0, 1.5), radius=3)],
        eves=[Node((44, 0, 1.5), array=(1, eve))],
        h_ai=reflected,
        h_ib=reflected,
        h_ie=reflected,
        h_ab=_OBSTRUCTED,
        h_ae=_OBSTRUCTED,
    )


def room() -> Deployment:
    """Return a near-field indoor site with no direct links.

    Everyone is within the surface's Rayleigh distance of 2.7 m.
    """
    return Deployment(
        frequency=28e9,
        power=0.1,
        noise_bob=1e-12,
        alice=Node((-1, 1, 2), array=(2, 2)),
        surfaces=[Node((0, 0, 2), array=(16, 16), facing=(0, 1, 0))],
        bobs=[Node((0.5, 1.5, 1.5), radius=0.5)],
        eves=[Node((0.5, 1.5, 1.2), array=(1, 2), radius=0.5)],
        h_ai=_SIGHT,
        h_ib=_SIGHT,
        h_ie=_SIGHT,
        h_ab=None,
        h_ae=None,
    )
