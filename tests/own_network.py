"""A network as a researcher might write it."""

import torch
from torch import nn


class Direct(nn.Module):
    def __init__(self, hidden: int = 4):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 2))
        self.register_buffer("calls", torch.zeros((), dtype=torch.int64))

    def forward(self, problem):
        paths = problem.h_ib[..., 0, :] * (problem.h_ai @ problem.h_ab.mH)[..., 0]
        return torch.view_as_complex(self.layers(torch.view_as_real(paths.sgn())))
