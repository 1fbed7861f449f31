"""What is refused from its declared size, before any data is read."""

import math

MAX_SIZES = {"L": 65_536, "N": 1024, "M": 256, "K": 1024}
_MEANINGS = {"M": " over all the Eves", "K": " antennas at Bob"}


def check_size(what: str, axis: str, size: int) -> None:
    if size > MAX_SIZES.get(axis, math.inf):
        raise ValueError(
            f"{what} gives {axis} = {size:,}{_MEANINGS.get(axis, '')}, past the limit of "
            f"{MAX_SIZES[axis]:,}; check the sizes and the order of the axes"
        )
