"""Fewer antennas for the spectral start, whose cost grows with the cube of their number."""

import torch

from .problem import Problem, assemble


def has_spare_antennas(problem: Problem) -> bool:
    """Return whether `narrowed` is worth its cost."""
    elements, antennas = problem.h_ai.shape[-2:]
    return antennas > max(2 * (elements + 1), 32)


def narrowed(problem: Problem) -> Problem:
    """Return a problem of the paper's model with L + 1 antennas, and the same spectral starts.

    Only that many directions reach Bob. Eve, whom those starts ignore, loses her direct link.
    """
    batch = problem.batch_shape
    reaching = torch.cat([x.expand(*batch, -1, -1) for x in (problem.h_ai, problem.h_ab)], -2)
    h_ai, h_ab = torch.linalg.qr(reaching.mH, mode="r").R.mH.tensor_split([problem.elements], -2)
    links = h_ai, problem.h_ib, problem.h_ie[..., :1, :], h_ab, torch.zeros_like(h_ab)
    return assemble((*links, problem.power, problem.noise_bob, problem.noise_eve))
