"""Links with several batch axes, of which some links may lack a few."""

import itertools
from collections.abc import Sequence

import numpy as np

from .view import LinkView

Shape = tuple[int, ...]


def has_several_batch_axes(views: Sequence[LinkView]) -> bool:
    return any(len(view.batch_shape) > 1 for view in views)


def common_batch(views: Sequence[LinkView]) -> Shape:
    """Return the broadcast batch shape of the links that have the most batch axes."""
    most = max(len(view.batch_shape) for view in views)
    fullest = [view for view in views if len(view.batch_shape) == most]
    try:
        return np.broadcast_shapes(*(view.batch_shape for view in fullest))
    except ValueError:
        found = ", ".join(f"{view.name} {view.batch_shape}" for view in fullest)
        raise ValueError(
            f"the batch axes disagree: {found}; give them in the same order in every link"
        ) from None


def placed_in(batch: Shape, view: LinkView) -> Shape:
    """Return the view's batch shape, with a 1 for each axis of `batch` that it lacks.

    Raise unless it fits `batch` in exactly one way.
    """
    own = view.batch_shape
    shapes = set()
    for axes in itertools.combinations(range(len(batch)), len(own)):
        sizes = dict(zip(axes, own, strict=True))
        if all(size in (1, batch[axis]) for axis, size in sizes.items()):
            shapes.add(tuple(sizes.get(axis, 1) for axis in range(len(batch))))
    if len(shapes) != 1:
        fault = "fits it in several ways" if shapes else "does not fit it"
        raise ValueError(
            f"the batch is {batch}, and that of {view.name}, {own}, {fault}; give {view.name} as "
            f"many axes B, with None in its index for each that it lacks, as in "
            f"{view.variable.name}[:,None]"
        )
    return shapes.pop()
