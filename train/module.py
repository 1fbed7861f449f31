"""The LightningModule: a network, the layers' steps or both, against the exact algorithm."""

import math
from contextlib import suppress
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from matplotlib.figure import Figure
from torch import Tensor, nn

import irs_torch as irs
from irs_torch import shortfall
from irs_torch.common.checks import check_choice, check_integer, check_number
from irs_torch.init.network import LIGHT, PER_ELEMENT
from irs_torch.kernels.gpu.layout import lanes_for_elements, misfit
from irs_torch.model.batches import mask_invalid
from irs_torch.model.receivers import Receivers
from irs_torch.solvers.methods.table import BEST, JOINT, PAPER, backend_for
from irs_torch.solvers.shared.options import Options
from irs_torch.solvers.unrolled.backend import triton_takes_the_layers
from irs_torch.solvers.unrolled.solver import resized

CHECKPOINT_VERSION = 1
VERSION_KEY = "irs_torch_format_version"
_LAYERS_IN_FIGURE = 10
_WARM_UP_SHARE = 0.03
_FILLS_A_GPU, _MOST_GPU_SHAPES = 512, 4


def exact_rates(problem: irs.Problem, method: str = PAPER) -> Tensor:
    """Converged rates, always from a fused kernel. A small batch cannot fill a GPU."""
    problem = problem.detach()
    large = problem.batch_shape.numel() >= _FILLS_A_GPU
    if large and backend_for(method, problem, Options()) == "triton":
        return irs.solve(problem, method, backend="triton").rate
    return irs.solve(problem.to("cpu"), method).rate.to(problem.device)


class WarmStartTraining(lightning.LightningModule):
    """Trains a start, the steps of the layers after it, or both.

    The exact rate is that of the paper's algorithm, or with several users or Eves of "joint".

    Args:
        blocks: the depth of a `WarmStartNet`.
        width: its hidden size.
        layers: how many layers follow the start.
        start_weight: the loss's share that is taken before any layer; the rest, after all.
        learning_rate: the network's peak, after a linear warm-up and before a cosine decay.
        design: that of the `WarmStartNet`, "light" or "per-element".
        network: your own module from a problem to phasors, in place of a `WarmStartNet`.
        init: "network", or "ones" or "spectral" to train the steps alone.
        learn_steps: also train each layer's stride and momentum.
        step_learning_rate: their peak.
        knee: that of `shortfall`. It weighs a sample by how much is left, so the loss is then
            against quasi-Newton's rate, which is nearer to the optimum than the paper's.
    """

    def __init__(
        self,
        blocks: int = 6,
        width: int = 32,
        layers: int = 2,
        start_weight: float = 0.5,
        learning_rate: float = 3e-3,
        design: str = PER_ELEMENT,
        network: nn.Module | None = None,
        init: str = "network",
        learn_steps: bool = False,
        step_learning_rate: float = 0.08,
        knee: float | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="network", logger=False)
        self.hparams.pop("network", None)
        if not 0 <= start_weight <= 1:
            raise ValueError(f"model.start_weight must be from 0 to 1, got {start_weight}")
        self.start_weight = start_weight
        self.knee = None if knee is None else check_number("model.knee", knee, positive=True)
        self.init = check_choice("model.init", init, ("network", "ones", "spectral"))
        if init != "network" and (network is not None or not learn_steps):
            raise ValueError(
                f"model.init is {init!r}, so only the steps can be trained; set model.learn_steps, "
                "and leave out model.network"
            )
        if network is None and init == "network":
            network = irs.WarmStartNet(blocks, width, design=design)
        self.network = network
        self.solver = irs.UnrolledSolver(
            check_integer("model.layers", layers),
            None if init == "network" else init,
            seed=0,
            learn_steps=learn_steps,
        )
        rates = {"learning_rate": learning_rate, "step_learning_rate": step_learning_rate}
        self._groups = [
            (part, check_number(f"model.{name}", rate, positive=True))
            for part, (name, rate) in zip((network, self.solver), rates.items(), strict=True)
            if part is not None and _trainable(part)
        ]
        if not self._groups:
            raise ValueError("model.network has no parameter to train; set model.learn_steps")
        self.skipped_steps = 0
        self._references: dict[int, Tensor] = {}
        self._totals: list[Tensor] = []
        self._gpu_shapes: set[tuple[int, ...]] = set()

    def trained(self, layers: int | None = None) -> irs.UnrolledSolver:
        """The whole model, sharing this one's network. Any further layers are untrained."""
        start = self.init if self.network is None else self.network
        return resized(self.solver, self.solver.layers if layers is None else layers, start)

    def training_step(self, problem: irs.Problem, index: int) -> Tensor:
        target, history = self._target(problem), self._history(self.solver, problem)
        loss = self._loss(history, target)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(problem))
        if self._is_logged_step():
            exact = self._exact(problem, target)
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
        """Lightning spends a millisecond or two on each value, also where it then drops it."""
        trainer: Any = self.trainer
        every, done = trainer.log_every_n_steps, self.global_step + 1
        return done == trainer.max_steps or (every > 0 and done % every == 0)

    def validation_step(self, problem: irs.Problem, index: int) -> None:
        if index not in self._references:
            target = self._target(problem)
            self._references[index] = torch.stack([self._exact(problem, target), target], -1)
        solver = self.trained(max(self.solver.layers, _LAYERS_IN_FIGURE))
        history = self._history(solver, problem)
        self.solver.several_users = not Receivers.of(problem).is_single_user
        self._totals.append(torch.cat([self._references[index], history], 1))

    def on_validation_epoch_end(self) -> None:
        totals, self._totals = torch.cat(self._totals), []
        exact, target, history = totals[:, 0], totals[:, 1], totals[:, 2:]
        self.log("val/loss", self._loss(history, target), prog_bar=True, sync_dist=True)
        shares = history.clamp_min(0).nansum(0) / exact.nansum()
        self._log_shares("val", shares)
        if isinstance(self.logger, TensorBoardLogger) and not self.trainer.sanity_checking:
            figure = Figure(figsize=(5, 3.5), layout="constrained")
            axes = figure.add_subplot(xlabel="Layers", ylabel="Share of the exact rate (%)")
            axes.plot(100 * shares.cpu().numpy(), marker="o")
            self.logger.experiment.add_figure("val/convergence", figure, self.global_step)

    def _history(self, solver: irs.UnrolledSolver, problem: irs.Problem) -> Tensor:
        start, moved = self._start(problem), self._for_a_kernel(problem)
        found = solver(moved, None if start is None else start.to(moved.device), history=True)
        return found.history.to(problem.device)

    def _for_a_kernel(self, problem: irs.Problem) -> irs.Problem:
        """On the CPU, unless Triton can take it. That compiles for each shape, so it gets few."""
        if not Receivers.of(problem).is_single_user:  # those layers have no kernel
            return problem
        if problem.device.type == "cuda" and not misfit(problem):
            shape = problem.antennas, lanes_for_elements(problem.elements), problem.eve_antennas
            if len(self._gpu_shapes) < _MOST_GPU_SHAPES:
                self._gpu_shapes.add(shape)
            if shape in self._gpu_shapes and triton_takes_the_layers(problem):
                return problem
        return problem.to("cpu")

    def _start(self, problem: irs.Problem) -> Tensor | None:
        if self.network is None:
            return None
        if isinstance(self.network, irs.WarmStartNet) and not Receivers.of(problem).is_single_user:
            raise ValueError(
                "WarmStartNet covers one user and one Eve, but the data has several; train the "
                "steps with --recipe users, or name your own module as model.network"
            )
        masked, _ = mask_invalid(problem)  # or one NaN would spoil a user's network's gradient
        if type(self.network) is irs.WarmStartNet and self.network.design == LIGHT:
            return self.network(masked, stabilised=True)
        return self.network(masked)

    def _target(self, problem: irs.Problem) -> Tensor:
        """The rate that the loss is against."""
        if not Receivers.of(problem).is_single_user:
            return irs.solve(problem.detach(), JOINT).rate
        method = PAPER if self.knee is None else BEST
        return exact_rates(self._for_a_kernel(problem), method).to(problem.device)

    def _exact(self, problem: irs.Problem, target: Tensor) -> Tensor:
        """The rate that the shares are of."""
        if self.knee is None or not Receivers.of(problem).is_single_user:
            return target
        return exact_rates(self._for_a_kernel(problem)).to(problem.device)

    def _loss(self, history: Tensor, target: Tensor) -> Tensor:
        blend = history[:, self.solver.layers].lerp(history[:, 0], self.start_weight)
        return (
            shortfall(blend, target) if self.knee is None else shortfall(blend, target, self.knee)
        )

    def _log_shares(self, stage: str, shares: Tensor) -> None:
        for name, layers in (("0", 0), ("K", self.solver.layers)):
            self.log(f"{stage}/share_at_{name}", shares[layers], sync_dist=stage == "val")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        steps = self.trainer.max_steps
        if steps < 1:
            raise ValueError("trainer.max_steps must be at least 1: the data never runs out")

        def factor(step: int) -> float:
            warm_up = min(1, (step + 1) / (_WARM_UP_SHARE * steps))
            return warm_up * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

        optimizer = torch.optim.Adam(
            [{"params": _trainable(part), "lr": rate} for part, rate in self._groups], foreach=True
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_train_start(self) -> None:
        """A checkpoint restores the old learning rate, and a resumed run may have a new one."""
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

    def on_train_batch_start(self, problem: irs.Problem, index: int) -> None:
        """Lightning logs by a count of its own, which a resumed run can leave one step ahead."""
        with suppress(AttributeError):
            self.trainer.fit_loop.epoch_loop._batches_that_stepped = self.global_step

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[VERSION_KEY] = CHECKPOINT_VERSION
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint["skipped_steps"]


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [each for each in module.parameters() if each.requires_grad]
