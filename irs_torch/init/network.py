"""A learned warm start: a few steps of a learned optimiser from the spectral phases."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from ..common.checks import check_choice, check_integer, warn
from ..common.files import PathLike
from ..kernels import choice
from ..kernels.availability import again_without_kernels
from ..kernels.fusing import is_plain
from ..kernels.network_training import stabilised_phases
from ..layers.channels import ScaledChannels
from ..model.problem import Problem, check_problem, check_single_user
from . import light, per_element
from .spectral import spectral_phases
from .weights import STACK, Weights, pretrained_path, read_weights, write_weights

LIGHT, PER_ELEMENT = "light", "per-element"
_Block = per_element.ElementBlock  # the name under which release 1 pickled it
# Each design's block, and the parameter whose rows give the width.
_DESIGNS: dict[str, tuple[type[nn.Module], str]] = {
    PER_ELEMENT: (_Block, "encode.weight"),
    LIGHT: (light.LightBlock, "hidden.weight"),
}


class WarmStartNet(nn.Module):
    """Maps a problem to starting phases ``(..., L)``, with one set of weights for all N, L and M.

    It begins at the spectral start. Each block finds the best beamformer, describes the point by
    quantities that no reordering, rescaling or rotation of the problem changes, and turns the
    phases by a learned mix of Gauss-Newton steps and momentum.

    Args:
        blocks: the fixed depth.
        width: the size of each block's hidden layers.
        design: "light", the shipped network's, runs a perceptron once per channel, and `solve`
            fuses it. "per-element" runs one on every element, at several times the cost.

    Example:
        >>> irs.WarmStartNet.pretrained()(irs.Scenario().sample(8, seed=0)).shape
        torch.Size([8, 32])
    """

    def __init__(self, blocks: int = 6, width: int = 32, *, design: str = PER_ELEMENT) -> None:
        super().__init__()
        self.width = check_integer("width", width, 1, 4096)
        count = check_integer("blocks", blocks, 1, 256)
        block, _ = _DESIGNS[check_choice("design", design, _DESIGNS)]
        self.blocks = nn.ModuleList(block(self.width) for _ in range(count))

    @property
    def design(self) -> str:
        return LIGHT if isinstance(self.blocks[0], light.LightBlock) else PER_ELEMENT

    @property
    def architecture(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"blocks": len(self.blocks), "width": self.width, "design": self.design}

    @again_without_kernels
    def forward(self, problem: Problem, *, stabilised: bool = False) -> Tensor:
        """Unit phasors, ``(..., L)``.

        `stabilised` gives the same ones, with a gradient that is not the true one but trains the
        light design far better: it skips the features, and no sample may dominate it. A Numba
        kernel then runs both passes, unless the problem needs a gradient or the network is hooked.
        """
        check_network_fits(self, problem)
        if stabilised and self.design != LIGHT:
            raise ValueError(f"stabilised needs the design {LIGHT!r}; leave it out")
        fusable = stabilised and is_plain_light_network(self)
        if fusable and choice.for_stabilised_network(problem) == "numba":
            return stabilised_phases(problem, light.flat_weights(self.blocks), self.width)
        with _without_autocast(problem.device):
            channels = ScaledChannels.of(problem)
            theta = spectral_phases(channels)
            if self.design == LIGHT:
                return light.refine(self.blocks, channels, theta, stabilised)
            return per_element.refine(self.blocks, channels, theta)

    def save(self, path: PathLike) -> None:
        """Write the weights as safetensors, with the architecture and a format version."""
        write_weights(path, weights_of(self))

    @classmethod
    def load(cls, path: PathLike) -> WarmStartNet:
        """Read what `save` wrote, onto the CPU."""
        weights = read_weights(path)
        network = network_from(weights, path, cls)
        if weights.steps or weights.stack:
            warn(
                f"{path} also holds trained steps, which only UnrolledSolver.load and evaluate use"
            )
        return network

    @classmethod
    def pretrained(cls) -> WarmStartNet:
        """The shipped network."""
        return cls.load(pretrained_path())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take on the design of the weights, since the shipped one may change between releases."""
        for design, (_, name) in _DESIGNS.items():
            if (
                design != self.design
                and (first := state.get(f"{prefix}blocks.0.{name}")) is not None
            ):
                count = sum(
                    key.startswith(f"{prefix}blocks.") and key.endswith(name) for key in state
                )
                like = next(self.parameters())
                with torch.random.fork_rng([]):
                    self.blocks = WarmStartNet(count, len(first), design=design).blocks.to(like)
                self.blocks.requires_grad_(like.requires_grad)
                self.width = len(first)
                warn(
                    f"the weights are of the design {design!r}, so the network has new parameters; "
                    "make any optimiser after loading them"
                )
        super()._load_from_state_dict(state, prefix, *rest)


def is_plain_light_network(network: WarmStartNet) -> bool:
    """Return whether a kernel may stand in for the network."""
    plain = is_plain(network, WarmStartNet, nn.ModuleList, light.LightBlock, nn.Linear)
    return plain and next(network.parameters()).dtype in (torch.float32, torch.float64)


def check_network_fits(network: WarmStartNet, problem: Problem) -> None:
    check_problem(problem)
    check_single_user(problem, "WarmStartNet")
    if (device := next(network.parameters()).device) != problem.device:
        raise ValueError(
            f"the network is on {device} but the problem is on {problem.device}; "
            "move one with .to()"
        )


def weights_of(network: nn.Module) -> Weights:
    """Return a network's weights and architecture. Any other class is recorded by name alone."""
    if isinstance(network, WarmStartNet):
        return Weights(network.state_dict(), network.architecture)
    return Weights(network.state_dict(), {"module": type(network).__qualname__})


def network_from(
    weights: Weights, path: PathLike, kind: type[WarmStartNet] = WarmStartNet
) -> WarmStartNet:
    """Build the `WarmStartNet` that the weights from `path` describe."""
    if "module" in weights.architecture:
        raise ValueError(
            f"{path} holds the weights of your own {weights.architecture['module']}; pass one to "
            "UnrolledSolver.load as init, or give evaluate its --recipe"
        )
    if not weights.architecture and (weights.steps or STACK in weights.solver):
        raise ValueError(f"{path} holds trained steps and no network; use UnrolledSolver.load")
    try:
        with torch.device("meta"):  # no memory for a false size, and no draw from torch's seed
            network = kind(**weights.architecture)
        if network.state_dict().keys() != weights.network.keys():
            raise ValueError
        network.load_state_dict(weights.network, assign=True)
    except (RuntimeError, TypeError, ValueError):
        raise ValueError(
            f"{path} is damaged: its tensors do not fit its architecture {weights.architecture}"
        ) from None
    return network


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, since half precision is too coarse to keep Eve in a null."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
