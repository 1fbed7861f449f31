"""The secrecy rate of given beams and phases: equations (1) and (12), and their general form."""

import math

import torch
from torch import Tensor

from ..common.checks import check_flag, warn
from ..common.memory import check_work_fits
from ..common.torch_internals import inside_a_transform
from .batches import check_copies_fit, mask_invalid
from .fields import Array, as_tensor, can_read, warn_of_crossed_batches
from .problem import Problem, check_problem
from .receivers import Receivers
from .signals import received


def secrecy_rate(problem: Problem, w: Array, theta: Array, *, signed: bool = False) -> Tensor:
    r"""The secrecy rate of one beam in bit/s/Hz, shaped ``(...)``. Invalid samples give NaN.

    .. math:: \max\left(0,\ \log_2(1 + \|H_B w\|^2) - \log_2(1 + \|H_E w\|^2)\right)

    The two H are the `effective_channels`. Beyond the paper's model, a solution's `w` is only its
    first stream, so score a whole solution with `Solution.rate_on`.

    Args:
        w: the beam, ``(..., N)``, in square-root watts. Its power is not checked.
        theta: the surface's coefficients, ``(..., L)``. Their modulus is not checked.
        signed: do not clamp the rate at 0, where it would have no gradient.

    Example:
        >>> one = torch.ones(1, 1)
        >>> problem = irs.Problem(one, one, one, one, None, power=1.0, noise_bob=1.0)
        >>> irs.secrecy_rate(problem, w=one[0], theta=one[0])  # log2(1 + 2²) - log2(1 + 1²)
        tensor(1.3219)
    """
    check_problem(problem)
    if problem.users > 1:
        raise ValueError(
            f"w is one beam, but the problem has users={problem.users}; give precoded_rate a "
            "column for each, or score a solution with solution.rate_on(problem)"
        )
    w = as_vector("w", w, problem.antennas, problem)
    if not signed:  # a signed rate is wanted by those who optimise one beam themselves
        _warn_of_one_stream(problem, w)
    return precoded_rate(problem, w[..., None], theta, signed=signed)


def precoded_rate(
    problem: Problem,
    precoder: Array,
    theta: Array,
    jamming: Array | None = None,
    *,
    signed: bool = False,
) -> Tensor:
    """The secrecy rate of several streams, users and artificial noise, in bit/s/Hz, ``(...)``.

    It is the weighted sum of `user_rates`, or with ``fairness="min"`` the least of them. Invalid
    samples give NaN.

    Args:
        precoder: V, ``(..., N, users * streams)``, in square-root watts, a user after another.
        theta: the phasors, ``(..., L)``.
        jamming: Z, ``(..., N, any)``, a factor of the artificial noise's covariance.
        signed: do not clamp the users' rates at 0, where they would have no gradient.

    Example:
        >>> problem = irs.Scenario(bob_antennas=2).sample(8, seed=0)
        >>> found = irs.solve(problem, "joint")
        >>> torch.allclose(irs.precoded_rate(problem, found.precoder, found.theta), found.rate)
        True
    """
    rates, valid = _checked_rates(problem, precoder, theta, jamming, signed)
    total = over_users(problem, rates)
    return total if valid is None else total.where(valid, math.nan)


def user_rates(
    problem: Problem,
    precoder: Array,
    theta: Array,
    jamming: Array | None = None,
    *,
    signed: bool = False,
) -> Tensor:
    r"""Each user's secrecy rate in bit/s/Hz, unweighted, ``(..., users)``.

    Let X be the columns of V and Z, and Y the same without one user's. Of that user's message, a
    listener whose effective channel is H gets

    .. math:: \log_2\det(I + H X X^H H^H) - \log_2\det(I + H Y Y^H H^H).

    The secrecy rate is the user's own less the Eves' largest or mean, and at least 0 unless
    `signed`. The arguments are those of `precoded_rate`.

    Example:
        >>> problem = irs.Scenario(users=3).sample(8, seed=0)
        >>> irs.user_rates(problem, torch.eye(4, 3), torch.ones(32)).shape
        torch.Size([8, 3])
    """
    rates, valid = _checked_rates(problem, precoder, theta, jamming, signed)
    rates = rates.to(problem.power.dtype)
    return rates if valid is None else rates.where(valid[..., None], math.nan)


def _checked_rates(
    problem: Problem, precoder: Array, theta: Array, jamming: Array | None, signed: bool
) -> tuple[Tensor, Tensor | None]:
    """Check the arguments, and return the users' rates and the valid samples: None if all are."""
    check_problem(problem)
    precoder = _as_matrix("precoder", precoder, problem)
    if precoder.shape[-1] % problem.users:
        raise ValueError(
            f"precoder has {precoder.shape[-1]} columns, which do not divide into users="
            f"{problem.users}; give each user as many, with zeros for any that they lack"
        )
    jamming = None if jamming is None else _as_matrix("jamming", jamming, problem)
    theta = as_vector("theta", theta, problem.elements, problem)
    warn_of_angles("theta", theta)
    rates, valid = _rates_if_all_valid(problem, precoder, theta, jamming), None
    if rates is None:
        masked, valid = mask_invalid(problem)
        rates = signed_user_rates(masked, precoder, theta, jamming)
    return rates if check_flag("signed", signed) else rates.clamp_min(0), valid


def _rates_if_all_valid(
    problem: Problem, precoder: Tensor, theta: Tensor, jamming: Tensor | None
) -> Tensor | None:
    """Return each user's signed rate without masking, or None if any sample may be invalid.

    Masking costs as much as the formula, and a link that is not finite shows in the rates.
    """
    if not can_read(problem.power) or inside_a_transform():
        return None
    check_copies_fit(problem)
    powers = problem.power, problem.noise_bob, problem.noise_eve
    if not all(math.isfinite(watts.detach().log().sum()) for watts in powers):
        return None
    rates = signed_user_rates(problem, precoder, theta, jamming)
    if rates.shape[:-1] != problem.batch_shape and problem.power.ndim:  # the power may widen it
        return None
    return rates if math.isfinite(rates.detach().sum()) else None


def effective_channels(problem: Problem, theta: Array) -> tuple[Tensor, Tensor]:
    """What Bob and Eve hear of Alice, for any coefficients of the surface, over unit noise.

    Bob's is ``(h_ib diag(theta) h_ai + h_ab) / sqrt(noise_bob)``, and Eve's likewise. So for a beam
    w in square-root watts, ``|H w|²`` is the SNR at each antenna.

    Args:
        theta: complex coefficients of any modulus, ``(..., L)``.

    Returns:
        Bob's ``(..., K, N)`` and Eve's ``(..., M, N)``, with the rows of all the users or Eves.

    Example:
        >>> problem = irs.Scenario(users=3).sample(8, seed=0)
        >>> bob, eve = irs.effective_channels(problem, 0.9 * torch.ones(32))
        >>> bob.shape, eve.shape
        (torch.Size([8, 3, 4]), torch.Size([8, 1, 4]))
    """
    check_problem(problem)
    theta = as_vector("theta", theta, problem.elements, problem).to(problem.dtype)[..., None, :]

    def over_noise(outgoing: Tensor, direct: Tensor, noise: Tensor) -> Tensor:
        return ((outgoing * theta) @ problem.h_ai + direct) * noise.rsqrt()[..., None, None]

    bob = over_noise(problem.h_ib, problem.h_ab, problem.noise_bob)
    return bob, over_noise(problem.h_ie, problem.h_ae, problem.noise_eve)


def signed_user_rates(
    problem: Problem,
    precoder: Tensor,
    theta: Tensor,
    jamming: Tensor | None = None,
    ties: Tensor | None = None,
) -> Tensor:
    """Return each user's secrecy rate before clamping, in double precision.

    Eves within `ties` bits of the worst, ``(...)``, share the gradient.
    """
    if problem.users > 1:
        check_pairs_fit(problem, precoder.shape[-1], tables=4)
    sent = precoder.to(torch.complex128)
    if jamming is not None:
        batch = torch.broadcast_shapes(sent.shape[:-2], jamming.shape[:-2])
        sent = torch.cat([each.to(sent).expand(*batch, -1, -1) for each in (sent, jamming)], -1)
    streams = precoder.shape[-1] // problem.users
    others = other_columns(problem.users, streams, sent.shape[-1], sent.device)
    at_users, at_eves = received(problem, sent, theta)
    own = _message_rates(at_users, problem.noise_bob, problem.users, others[:, None])[..., 0]
    leaked = _message_rates(at_eves, problem.noise_eve, problem.eves, others)
    if problem.eves == 1 or problem.leakage == "mean":
        return (own - leaked.mean(-2)) / math.log(2)
    ties = None if ties is None else ties[..., None] * math.log(2)
    return (own - _largest(leaked.mT, ties)) / math.log(2)


def check_pairs_fit(problem: Problem, columns: int, tables: int) -> None:
    """Refuse so many users that `tables` of what each listener hears of each beam cannot fit."""
    if torch.compiler.is_compiling():
        return
    rows = problem.h_ib.shape[-2] + problem.h_ie.shape[-2] * problem.users
    count = problem.batch_shape.numel()
    check_work_fits(
        f"working on {count:,} channels of {problem.users:,} users",
        tables * max(count, 1) * rows * columns * torch.complex128.itemsize,
        "use fewer users, or a part of the batch at a time",
        problem.device,
    )


def _message_rates(signal: Tensor, noise: Tensor, listeners: int, others: Tensor) -> Tensor:
    """Return the nats that each listener gets of each message, ``(..., listeners, messages)``.

    `others` masks the columns that are noise to a message.
    """
    noise = noise.double()[..., None, None]
    if signal.shape[-2] == listeners:  # one antenna each
        powers = (signal * signal.conj()).real[..., None, :]
        return ((powers * ~others).sum(-1) / (noise + (powers * others).sum(-1))).log1p()
    signal = (signal * noise.rsqrt()).unflatten(-2, (listeners, 1, -1))
    nats = _capacity(signal)
    return nats if others.shape[-1] == 1 else nats - _capacity(signal * others[..., None, :])


def over_users(problem: Problem, rates: Tensor, ties: Tensor | None = None) -> Tensor:
    """Return the weighted sum or least of ``(..., users)``, in the problem's precision."""
    if problem.weights is not None:
        ties = None if ties is None else ties * mean_weight(problem)
        rates = torch.stack(
            [x * w for x, w in zip(rates.unbind(-1), problem.weights, strict=True)], -1
        )
    total = rates.sum(-1) if problem.fairness == "sum" else -_largest(-rates, ties)
    return total.to(problem.power.dtype)


def mean_weight(problem: Problem) -> float:
    return sum(problem.weights) / problem.users if problem.weights else 1.0


def user_weights(problem: Problem, unit: float = 1.0) -> Tensor:
    """Return the users' weights over `unit`, on the problem's device."""
    one = torch.ones((), dtype=torch.float64, device=problem.device)
    if problem.weights is None:
        return (one / unit).expand(problem.users)
    # A tensor made from a list would be copied from the host, which a CUDA graph refuses.
    return torch.stack([one * (weight / unit) for weight in problem.weights])


def other_columns(users: int, streams: int, columns: int, device: torch.device) -> Tensor:
    """Return a mask of the columns of ``[V, Z]`` that are noise to a message, for each user."""
    owners = torch.arange(columns, device=device) // streams
    return owners != torch.arange(users, device=device)[:, None]


def _largest(rates: Tensor, ties: Tensor | None) -> Tensor:
    """Return the largest along the last axis. Those within about `ties` share its gradient."""
    if ties is None:
        return rates.amax(-1)
    return (rates * (rates.detach() / ties[..., None]).softmax(-1)).sum(-1)


def _capacity(signal: Tensor) -> Tensor:
    """Return ``ln det(I + S Sᴴ)``. For one beam it is the paper's formula, with no factoring."""
    return gram_factor(signal.mT if signal.shape[-1] < signal.shape[-2] else signal)[1]


def gram_factor(signal: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor of ``I + S Sᴴ``, and its log determinant, exact for a weak S."""
    powers = energy(signal)
    if signal.shape[-2] == 1:
        return (1 + powers[..., None]).sqrt().to(signal.dtype), powers[..., 0].log1p()
    # Past 140 dB, rounding outweighs the identity; the margin keeps the matrix definite.
    factor = torch.linalg.cholesky_ex(signal @ signal.mH + torch.diag_embed(1 + 1e-15 * powers)).L
    return factor, (powers - energy(factor.tril(-1))).clamp_min(0).log1p().sum(-1)


def _as_matrix(name: str, value: Array, problem: Problem) -> Tensor:
    """Return `value` as a tensor ``(..., N, columns)``, or raise unless it fits the problem."""
    matrix = as_tensor(name, value)
    if matrix.ndim < 2 or matrix.shape[-2] != problem.antennas or matrix.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, but (..., {problem.antennas}, columns) fits; "
            "for one beam pass w[..., None]"
        )
    column = (matrix.detach() if isinstance(value, Tensor) else matrix.numpy())[..., 0]
    as_vector(f"each column of {name}", column, problem.antennas, problem)
    return matrix.to(problem.device)


def rate_of_snrs(bob: Tensor, eve: Tensor) -> Tensor:
    """Return the signed secrecy rate in bits, from Bob's and Eve's SNRs."""
    return (bob.log1p() - eve.log1p()) / math.log(2)


def energy(vector: Tensor) -> Tensor:
    """Return the squared norm along the last axis."""
    return (vector * vector.conj()).real.sum(-1)


def as_vector(name: str, value: Array, length: int, problem: Problem) -> Tensor:
    """Return `value` as a tensor ``(..., length)``, or raise unless it fits the problem."""
    vector = as_tensor(name, value)
    if isinstance(value, Tensor) and vector.device != problem.device:
        raise ValueError(
            f"{name} is on the device {vector.device} but the problem is on {problem.device}; "
            "move it with .to()"
        )
    batch = tuple(problem.batch_shape)
    paired = zip(vector.shape[-2::-1], batch[::-1], strict=False)
    if vector.shape[-1:] != (length,) or any(
        1 not in pair and pair[0] != pair[1] for pair in paired
    ):
        raise ValueError(f"{name} has shape {tuple(vector.shape)}, but {(*batch, length)} fits")
    if vector.ndim - 1 != len(batch):
        warn_of_crossed_batches({name: vector.shape[:-1], "problem": problem.batch_shape})
    return vector.to(problem.device)


def _warn_of_one_stream(problem: Problem, w: Tensor) -> None:
    """Warn if `w` may be only a part of a solution: it has power to spare, or cannot be read."""
    if Receivers.of(problem).is_single_user:
        return
    if can_read(w):
        share = energy(w.detach()) / problem.power.detach()
        if not ((share > 0) & (share < 1 - 1e-4)).any():
            return
    warn(
        "secrecy_rate scores w alone, but on this problem a solution may also have further streams "
        "and artificial noise. Score one with solution.rate_on(problem), or confirm one beam with "
        "precoded_rate(problem, w[..., None], theta)"
    )


def warn_of_real_start(name: str, theta: Tensor) -> None:
    """Warn of real phases that are about to be scaled to unit modulus, which leaves only signs."""
    if theta.is_complex():
        return
    if not can_read(theta) or (theta.abs() > 1 + 1e-3).any():
        warn_of_angles(name, theta)
    elif theta.requires_grad or (theta.abs() < 1 - 1e-3).any():
        warn(
            f"{name} is real, but it is read as phasors, so only its signs count, and it gets no "
            "gradient; for angles in radians, pass torch.exp(1j * angles)"
        )


def warn_of_angles(name: str, theta: Tensor) -> None:
    """Warn if a real `theta` may hold angles: it exceeds 1, or is off the CPU, and so unread."""
    if not theta.is_complex() and (not can_read(theta) or (theta.abs() > 1 + 1e-3).any()):
        found = "is real and exceeds 1" if can_read(theta) else "is real"
        warn(
            f"{name} {found}, but it is read as phasors; for angles in radians, pass "
            "torch.exp(1j * angles)"
        )
