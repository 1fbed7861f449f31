"""The LightningModule: a network, the layers or both, against the exact algorithm."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

import irs_torch as irs
from irs_torch import shortfall
from irs_torch.common.checks import check_choice, check_integer, check_number
from irs_torch.init.network import LIGHT, PER_ELEMENT
from irs_torch.init.starts import network_output
from irs_torch.kernels.choice import TrainingDevices
from irs_torch.layers.iterate import SteppedLayer
from irs_torch.model.receivers import Receivers
from irs_torch.solvers.methods.table import BEST, JOINT, PAPER, backend_for
from irs_torch.solvers.shared.options import Options
from irs_torch.solvers.unrolled.proof import triton_takes_the_layers
from irs_torch.solvers.unrolled.solver import resized

from .data import Batch, Estimated

CHECKPOINT_VERSION = 1
VERSION_KEY = "irs_torch_format_version"
MODULES = ("network", "layer")  # the keys that name code, which no checkpoint holds
DEFAULT_LAYERS = 2
_LAYERS_IN_FIGURE = 10
_WARM_UP_SHARE = 0.03


class WarmStartTraining(lightning.LightningModule):
    """Trains a start, the layers after it, or both.

    The exact rate is that of the paper's algorithm, or with several users or Eves of "joint". It
    sees the same estimate as the model, and has the same `phase_bits`.

    Args:
        blocks: the depth of a `WarmStartNet`.
        width: its hidden size.
        layers: how many layers follow the start.
        start_weight: the loss's share that is taken before any layer; the rest, after all.
        learning_rate: the peak for the network and your own layers, after a linear warm-up and
            before a cosine decay.
        design: that of the `WarmStartNet`, "light" or "per-element".
        network: your own module from a problem to phasors, in place of a `WarmStartNet`.
        init: "network", or "ones" or "spectral" to train the layers alone.
        learn_steps: also train the stride and momentum of each of our layers.
        step_learning_rate: their peak.
        knee: that of `shortfall`. It weighs a sample by how much is left, so the loss is then
            against quasi-Newton's rate, which is nearer to the optimum than the paper's.
        layer: your own class of layer, which is built once for each of `layers`.
        phase_bits: round the last phases to 2^bits values.
    """

    def __init__(
        self,
        blocks: int = 6,
        width: int = 32,
        layers: int = DEFAULT_LAYERS,
        start_weight: float = 0.5,
        learning_rate: float = 3e-3,
        design: str = PER_ELEMENT,
        network: nn.Module | None = None,
        init: str = "network",
        learn_steps: bool = False,
        step_learning_rate: float = 0.08,
        knee: float | None = None,
        layer: Callable[[], nn.Module] | None = None,
        phase_bits: int | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=list(MODULES), logger=False)
        for name in MODULES:
            self.hparams.pop(name, None)
        if not 0 <= start_weight <= 1:
            raise ValueError(f"model.start_weight must be from 0 to 1, got {start_weight}")
        self.start_weight = start_weight
        self.knee = None if knee is None else check_number("model.knee", knee, positive=True)
        self.init = check_choice("model.init", init, ("network", "ones", "spectral"))
        if init != "network" and (network is not None or not (learn_steps or layer)):
            raise ValueError(
                f"model.init is {init!r}, so only the layers can be trained; set model.learn_steps "
                "or model.layer, and leave out model.network"
            )
        if network is None and init == "network":
            network = irs.WarmStartNet(blocks, width, design=design)
        self.network = network
        depth = check_integer("model.layers", layers, 0 if layer is None else 1)
        named = None if init == "network" else init
        self.solver = irs.UnrolledSolver(
            depth if layer is None else [layer() for _ in range(depth)],
            named,
            seed=0,
            learn_steps=learn_steps and layer is None,
            phase_bits=phase_bits,
        )
        self._no_layers = irs.UnrolledSolver(0, named, seed=0, phase_bits=phase_bits)
        steps = steps_of(self.solver)
        others = [x for x in _trainable(self) if not any(x is step for step in steps)]
        groups = (
            (others, "learning_rate", learning_rate),
            (steps, "step_learning_rate", step_learning_rate),
        )
        self._groups = [
            (part, check_number(f"model.{name}", rate, positive=True))
            for part, name, rate in groups
            if part
        ]
        if not self._groups:
            raise ValueError(
                "model.network has no parameter to train; set model.learn_steps"
                if layer is None
                else "model.layer has no parameter to train; ours take init_args.learn_steps"
            )
        self.skipped_steps = 0
        self._references: dict[int, Tensor] = {}
        self._totals: list[Tensor] = []
        self.devices = TrainingDevices(triton_takes_the_layers)

    def trained(self, layers: int | None = None) -> irs.UnrolledSolver:
        """Return the whole model, which shares this one's modules. Further layers are untrained."""
        start = self.init if self.network is None else self.network
        return resized(self.solver, self.solver.layers if layers is None else layers, start)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        target, history = self._target(batch), self._history(self.solver, batch, whole=False)
        loss = self._loss(history, target)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(target))
        if self._is_logged_step():
            exact = self._exact(batch, target)
            self._log_shares("train", history.detach().clamp_min(0).nansum(0) / exact.nansum())
        # The second term is zero for a finite loss. For any other it plants a NaN gradient,
        # which reaches every rank, so that all of them skip the step together.
        return loss + _trainable(self)[0].real.sum() * (0 * loss.detach())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm(gradients)
        if not norm.isfinite():
            optimizer.zero_grad(set_to_none=True)  # Adam then leaves weights and moments alone
            self.skipped_steps += 1
        elif self._is_logged_step():
            self.log("train/gradient_norm", norm)
        if self._is_logged_step():
            self.log("train/skipped_steps", float(self.skipped_steps))

    def _is_logged_step(self) -> bool:
        """Return whether this step is logged. Even a dropped value costs Lightning 1 to 2 ms."""
        trainer: Any = self.trainer
        every, done = trainer.log_every_n_steps, self.global_step + 1
        return done == trainer.max_steps or (every > 0 and done % every == 0)

    def validation_step(self, batch: Batch, index: int) -> None:
        if index not in self._references:
            target = self._target(batch)
            self._references[index] = torch.stack([self._exact(batch, target), target], -1)
        depth = self.solver.layers
        if self.solver.stack is None:
            depth = max(depth, _LAYERS_IN_FIGURE)
        history = self._history(self.trained(depth), batch)
        self.solver.several_users = not Receivers.of(_parts(batch)[0]).is_single_user
        self._totals.append(torch.cat([self._references[index], history], 1))

    def on_validation_epoch_end(self) -> None:
        totals, self._totals = torch.cat(self._totals), []
        exact, target, history = totals[:, 0], totals[:, 1], totals[:, 2:]
        trained = self.solver.layers + 1  # the entries before those of any untrained layers
        loss = self._loss(history[:, :trained], target)
        self.log("val/loss", loss, prog_bar=True, sync_dist=True)
        shares = history.clamp_min(0).nansum(0) / exact.nansum()
        self._log_shares("val", shares[:trained])
        if isinstance(self.logger, TensorBoardLogger) and not self.trainer.sanity_checking:
            figure = Figure(figsize=(5, 3.5), layout="constrained")
            axes = figure.add_subplot(xlabel="Layers", ylabel="Share of the exact rate (%)")
            axes.plot(100 * shares.cpu().numpy(), marker="o")
            self.logger.experiment.add_figure("val/convergence", figure, self.global_step)

    def _history(self, solver: irs.UnrolledSolver, batch: Batch, whole: bool = True) -> Tensor:
        """Return the objective of the start and after each layer, or unless `whole` both ends."""
        problem, truth = _parts(batch)
        moved = self.devices.for_layers(problem) if solver.stack is None else problem
        start = tree_map_only(Tensor, lambda each: each.to(moved.device), self._start(problem))
        truth = None if truth is None else truth.to(moved.device)
        # A history is rounded at its end alone, and on the truth each entry costs a further pass.
        if not solver.phase_bits and (whole or truth is None):
            return solver(moved, start, history=True, truth=truth).history.to(problem.device)
        shallower = [self.trained(k) for k in range(solver.layers)] if whole else [self._no_layers]
        found = [each(moved, start, truth=truth).objective for each in (*shallower, solver)]
        return torch.stack(found, 1).to(problem.device)

    def _start(self, problem: irs.Problem) -> Any:
        """Return what the network gives, or None for a named start."""
        if self.network is None:
            return None
        if isinstance(self.network, irs.WarmStartNet) and not Receivers.of(problem).is_single_user:
            raise ValueError(
                "WarmStartNet covers one user and one Eve, but the data has several; train the "
                "steps with --recipe users, or name your own module as model.network"
            )
        if type(self.network) is irs.WarmStartNet and self.network.design == LIGHT:
            return self.network(problem, stabilised=True)
        return network_output(self.network, problem)

    def _solved(self, batch: Batch, method: str) -> Tensor:
        """Return the rates that a method achieves, or "joint"'s beyond the paper's model."""
        problem, truth = _parts(batch)
        if not Receivers.of(problem).is_single_user:
            method = JOINT

        def takes_triton(problem: irs.Problem) -> bool:
            return backend_for(method, problem, Options()) == "triton"

        moved = self.devices.for_exact_rates(problem.detach(), takes_triton)
        found = irs.solve(moved, method, phase_bits=self.solver.phase_bits)
        rate = found.rate if truth is None else found.rate_on(truth.to(moved.device))
        return rate.to(problem.device)

    def _target(self, batch: Batch) -> Tensor:
        """Return the rate that the loss is against."""
        return self._solved(batch, PAPER if self.knee is None else BEST)

    def _exact(self, batch: Batch, target: Tensor) -> Tensor:
        """Return the rate that the logged shares are of, which is mostly the `target` too."""
        if self.knee is None or not Receivers.of(_parts(batch)[0]).is_single_user:
            return target
        return self._solved(batch, PAPER)

    def _loss(self, history: Tensor, target: Tensor) -> Tensor:
        """Return the shortfall of a blend of the objectives at the two ends of `history`."""
        blend = history[:, -1].lerp(history[:, 0], self.start_weight)
        return (
            shortfall(blend, target) if self.knee is None else shortfall(blend, target, self.knee)
        )

    def _log_shares(self, stage: str, shares: Tensor) -> None:
        for name, layers in (("0", 0), ("K", -1)):
            self.log(f"{stage}/share_at_{name}", shares[layers], sync_dist=stage == "val")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        steps = self.trainer.max_steps
        if steps < 1:
            raise ValueError("trainer.max_steps must be at least 1: the data never runs out")

        def factor(step: int) -> float:
            warm_up = min(1, (step + 1) / (_WARM_UP_SHARE * steps))
            return warm_up * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

        optimizer = torch.optim.Adam(
            [{"params": part, "lr": rate} for part, rate in self._groups], foreach=True
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_train_start(self) -> None:
        """Set the recipe's learning rates, since a checkpoint has restored those that it held."""
        for config in self.trainer.lr_scheduler_configs:
            scheduler: Any = config.scheduler
            scheduler.base_lrs = [rate for _, rate in self._groups]
            for rate, group, factor in zip(
                scheduler.base_lrs,
                scheduler.optimizer.param_groups,
                scheduler.lr_lambdas,
                strict=True,
            ):
                group["initial_lr"] = rate
                group["lr"] = rate * factor(scheduler.last_epoch)

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        """Reset the count that Lightning logs by, which a resumed run can leave one step ahead."""
        with suppress(AttributeError):
            self.trainer.fit_loop.epoch_loop._batches_that_stepped = self.global_step

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[VERSION_KEY] = CHECKPOINT_VERSION
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint["skipped_steps"]


def _parts(batch: Batch) -> tuple[irs.Problem, irs.Problem | None]:
    """Return what the model sees, and the truth if that differs."""
    return batch if isinstance(batch, Estimated) else (batch, None)


def steps_of(solver: irs.UnrolledSolver) -> list[nn.Parameter]:
    """Return the strides and momenta of our layers, which have a learning rate of their own."""
    owners = [x for x in solver.modules() if x is solver or isinstance(x, SteppedLayer)]
    return [step for x in owners if x.learn_steps for step in (x.log_stride, x.momentum)]


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [each for each in module.parameters() if each.requires_grad]
