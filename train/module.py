"""The LightningModule: a network and K paper layers, trained against the exact algorithm."""

import math
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from matplotlib.figure import Figure
from torch import Tensor

import irs_torch as irs
from irs_torch.checks import check_integer, check_number
from irs_torch.solvers.methods import PAPER, resolve_backend

CHECKPOINT_VERSION = 1
VERSION_KEY = "irs_torch_format_version"
_LAYERS_IN_FIGURE = 10
_WARM_UP_SHARE = 0.03
_FILLS_A_GPU = 512


def shortfall(objective: Tensor, exact_rate: Tensor) -> Tensor:
    """The mean of ``(exact - objective) / (1 + exact)`` over the valid samples.

    It is relative at high rates and absolute near zero, where a ratio would blow up.
    """
    valid = exact_rate.isfinite()
    exact = exact_rate.where(valid, 0)
    return ((exact - objective.where(valid, 0)) / (1 + exact)).sum() / valid.sum()


def exact_rates(problem: irs.Problem) -> Tensor:
    """The paper's converged rates, always from a fused kernel.

    A small batch cannot fill a GPU, and Triton would compile for each of a recipe's many shapes,
    so it goes to the CPU's kernel.
    """
    problem = problem.detach()
    if (
        problem.batch_shape.numel() >= _FILLS_A_GPU
        and resolve_backend(PAPER, "auto", problem) == "triton"
    ):
        return irs.solve(problem, backend="triton").rate
    return irs.solve(problem.to("cpu"), backend="numba").rate.to(problem.device)


class WarmStartTraining(lightning.LightningModule):
    """Trains a `WarmStartNet` through unrolled layers.

    Args:
        blocks: the network's depth.
        width: the network's hidden size.
        layers: K, the paper layers after the network.
        start_weight: the loss's share that is taken before any layer; the rest is after K.
        learning_rate: the peak, after a linear warm-up and before a cosine decay.
    """

    def __init__(
        self,
        blocks: int = 6,
        width: int = 32,
        layers: int = 2,
        start_weight: float = 0.5,
        learning_rate: float = 3e-3,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        if not 0 <= start_weight <= 1:
            raise ValueError(f"model.start_weight must be from 0 to 1, got {start_weight}")
        self.start_weight = start_weight
        self.learning_rate = check_number("model.learning_rate", learning_rate, positive=True)
        self.network = irs.WarmStartNet(blocks, width)
        self.solver = irs.UnrolledSolver(check_integer("model.layers", layers))
        self.skipped_steps = 0
        self._exact_rates: dict[int, Tensor] = {}
        self._totals: list[Tensor] = []

    def training_step(self, problem: irs.Problem, index: int) -> Tensor:
        exact = exact_rates(problem)
        history = self.solver(problem, self.network(problem), history=True).history
        start, end = history[..., 0], history[..., -1]
        loss = shortfall(end.lerp(start, self.start_weight), exact)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(problem))
        self._log_shares("train", history.detach().clamp_min(0).nansum(0) / exact.nansum())
        # The second term is zero for a finite loss. For any other it plants a NaN gradient,
        # which reaches every rank, so that all of them skip the step together.
        return loss + next(self.network.parameters()).sum() * (0 * loss.detach())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self.network.parameters() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm(gradients)
        if norm.isfinite():
            self.log("train/gradient_norm", norm)
        else:
            optimizer.zero_grad(set_to_none=True)  # Adam then leaves weights and moments alone
            self.skipped_steps += 1
        self.log("train/skipped_steps", float(self.skipped_steps))

    def validation_step(self, problem: irs.Problem, index: int) -> None:
        if index not in self._exact_rates:
            self._exact_rates[index] = exact_rates(problem)
        exact = self._exact_rates[index]
        solver = irs.UnrolledSolver(max(self.solver.layers, _LAYERS_IN_FIGURE), self.network)
        history = solver(problem, history=True).history
        self._totals.append(torch.cat([exact[:, None], history], 1))

    def on_validation_epoch_end(self) -> None:
        totals, self._totals = torch.cat(self._totals), []
        exact, history = totals[:, 0], totals[:, 1:]
        blend = history[:, self.solver.layers].lerp(history[:, 0], self.start_weight)
        self.log("val/loss", shortfall(blend, exact), prog_bar=True, sync_dist=True)
        shares = history.clamp_min(0).nansum(0) / exact.nansum()
        self._log_shares("val", shares)
        if isinstance(self.logger, TensorBoardLogger) and not self.trainer.sanity_checking:
            figure = Figure(figsize=(5, 3.5), layout="constrained")
            axes = figure.add_subplot(xlabel="Paper layers", ylabel="Share of the exact rate (%)")
            axes.plot(100 * shares.cpu().numpy(), marker="o")
            self.logger.experiment.add_figure("val/convergence", figure, self.global_step)

    def _log_shares(self, stage: str, shares: Tensor) -> None:
        for name, layers in (("0", 0), ("K", self.solver.layers)):
            self.log(f"{stage}/share_at_{name}", shares[layers], sync_dist=stage == "val")

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        steps = self.trainer.max_steps
        if steps < 1:
            raise ValueError("trainer.max_steps must be at least 1: the data never runs out")

        def factor(step: int) -> float:
            warm_up = min(1, (step + 1) / (_WARM_UP_SHARE * steps))
            return warm_up * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

        optimizer = torch.optim.Adam(self.network.parameters(), self.learning_rate, foreach=True)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_train_start(self) -> None:
        """A checkpoint restores the old learning rate, and a resumed run may have a new one."""
        for config in self.trainer.lr_scheduler_configs:
            scheduler: Any = config.scheduler
            scheduler.base_lrs = [self.learning_rate] * len(scheduler.base_lrs)
            for group, factor in zip(
                scheduler.optimizer.param_groups, scheduler.lr_lambdas, strict=True
            ):
                group["initial_lr"] = self.learning_rate
                group["lr"] = self.learning_rate * factor(scheduler.last_epoch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[VERSION_KEY] = CHECKPOINT_VERSION
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint["skipped_steps"]
