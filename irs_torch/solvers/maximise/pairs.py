"""The memory of L-BFGS, in the form that makes the fewest tensor operations for many pairs.

For the few pairs that the methods of `solve` keep, the two loops of `shared.lbfgs` move less
memory, and are quicker.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..shared.lbfgs import LEAST_CURVATURE


class Pairs(NamedTuple):
    """A ring of the last steps, and of the fall in gradient over each. It is changed in place.

    The two-loop recursion is a few products with the inverse of the triangle ``R_ij = s_i · y_j``,
    for pair i no later than j (Byrd, Nocedal and Schnabel, 1994). A pair that shows no curvature
    has zeros there.
    """

    steps: Tensor  # (B, memory, n)
    changes: Tensor
    curvatures: Tensor  # the diagonal of R, (B, 1, memory)
    inverse: Tensor  # (B, memory, memory)
    made: int

    @staticmethod
    def none(gradient: Tensor, memory: int) -> "Pairs":
        """Return an empty ring with room for `memory` pairs."""
        (count, length), zeros = gradient.shape, gradient.new_zeros
        return Pairs(
            steps=zeros(count, memory, length),
            changes=zeros(count, memory, length),
            curvatures=zeros(count, 1, memory),
            inverse=zeros(count, memory, memory),
            made=0,
        )

    def direction(self, gradient: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the L-BFGS ascent direction. `precondition` applies the first inverse Hessian."""
        row = gradient[:, None]
        shares = row.bmm(self.steps.mT).bmm(self.inverse.mT)
        rest = row.baddbmm(shares, self.changes, alpha=-1)
        first = precondition(rest[:, 0])[:, None]
        excess = (shares * self.curvatures).baddbmm(first, self.changes.mT, alpha=-1)
        return first.baddbmm(excess.bmm(self.inverse), self.steps)[:, 0]

    def with_pair(self, step: Tensor, change: Tensor, curvature: Tensor) -> tuple["Pairs", Tensor]:
        """Store a pair in place of the oldest, and return the ring and where the pair counts.

        `curvature` is the product of `step` and `change`. The pair counts where that is positive.
        """
        place, concave = self.made % self.steps.shape[1], curvature > LEAST_CURVATURE
        self.steps[:, place], self.changes[:, place] = step, change
        self.curvatures[..., place] = curvature
        # Without its oldest pair, the triangle's inverse only loses that row.
        self.inverse[:, place].zero_()
        self.inverse[..., place].zero_()
        overlaps = self.changes[:, place, None].bmm(self.steps.mT)
        column = overlaps.bmm(self.inverse.mT)[:, 0]
        column[:, place] = -1
        self.inverse[..., place] = (column / -curvature).where(concave, 0)
        return self._replace(made=self.made + 1), concave

    def rescale(self, factor: Tensor) -> None:
        """Adjust the pairs to an objective that has been multiplied by `factor`, ``(B, 1)``."""
        self.changes.mul_(factor[..., None])
        self.curvatures.mul_(factor[..., None])
        self.inverse.div_(factor[..., None])

    def forget(self, samples: Tensor) -> None:
        """Erase all the pairs of the samples where the mask `samples` is true."""
        for each in (self.steps, self.changes, self.curvatures, self.inverse):
            each.masked_fill_(samples[:, None, None], 0)
