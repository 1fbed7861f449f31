"""Problems in a `DataLoader`: a batch of them is a dataset, and they collate into one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.data._utils.collate import default_collate_fn_map

from .problem import Problem


def collate(problems: Sequence[Problem], **_: Any) -> Problem:
    """Stack problems along a new first axis."""
    kinds = {repr(problem) for problem in problems}
    if len(kinds) > 1:
        raise ValueError(
            f"a batch needs problems of one size and dtype, got {' and '.join(sorted(kinds))}; "
            "group them with a batch_sampler"
        )
    fields = zip(*(problem[...].tensors for problem in problems), strict=True)
    return problems[0]._with(map(torch.stack, fields))


# The table that torch documents for extending `default_collate`.
default_collate_fn_map[Problem] = collate
