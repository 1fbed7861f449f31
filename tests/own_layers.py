"""Layers as a researcher might write them."""

import torch
from torch import nn

import irs_torch as irs


class Ascend(nn.Module):
    """Turns each phase towards the users' signals, by a learned share. It gives phases alone."""

    def __init__(self, stride: float = 0.0):
        super().__init__()
        self.stride = nn.Parameter(stride + 0.01 * torch.randn(()))

    def forward(self, problem, current):
        arriving = problem.h_ai @ current.precoder
        signal = (
            problem.h_ib * current.theta[:, None]
        ) @ arriving + problem.h_ab @ current.precoder
        pull = ((problem.h_ib * arriving.mT).conj() * signal.diagonal(0, 1, 2)[..., None]).sum(1)
        return current.theta + self.stride * pull / pull.abs().mean(1, keepdim=True)


class Jam(nn.Module):
    """Adds noise along Eve's channel, and so asks for more than the power."""

    def __init__(self):
        super().__init__()
        self.amount = nn.Parameter(torch.tensor(0.3))

    def forward(self, problem, current):
        eve = irs.effective_channels(problem, current.theta)[1].mH
        noise = eve / eve.norm(dim=(1, 2), keepdim=True) * problem.power.sqrt()[:, None, None]
        return current.theta, current.precoder, self.amount * noise


class Gives(nn.Module):
    """Returns what a function makes of its arguments, and notes them."""

    def __init__(self, function=lambda problem, current: current.theta):
        super().__init__()
        self.function, self.calls = function, []

    def forward(self, problem, current):
        self.calls.append((problem, current))
        return self.function(problem, current)


class ByAutograd(nn.Module):
    """Steps along autograd's gradient, through real and complex weights."""

    def __init__(self):
        super().__init__()
        self.gain, self.mix = nn.Linear(1, 1), nn.Parameter(torch.ones(1, 1) + 0j)

    def forward(self, problem, current):
        with torch.enable_grad():
            theta = current.theta.detach().requires_grad_()
            rate = irs.precoded_rate(problem, current.precoder.detach(), theta, signed=True)
            (gradient,) = torch.autograd.grad(rate.sum(), theta)
        step = self.gain(gradient.abs()[..., None]) * (gradient[..., None] @ self.mix)
        return current.theta + step[..., 0]


class FailsOnTheFirst(Ascend):
    def forward(self, problem, current):
        return super().forward(problem, current).index_fill(0, torch.tensor([0]), torch.nan)
