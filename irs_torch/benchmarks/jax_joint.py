"""The joint method's yardstick: 200 Adam steps on the beams and the angles, under `jax.jit`.

It is for listeners of one or two antennas, whose determinants have closed forms, in complex64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..model.problem import Problem
from .jax_peer import prepared_call

_STEPS, _FIRST_TEMPERATURE, _LAST_TEMPERATURE, _NOISE_AMPLITUDE = 200, 0.3, 0.006, 0.3
_ADAM = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS, alpha=0.01), b1=0.8, b2=0.95)
_BEAM_RATE, _ANGLE_RATE = 0.08, 0.3


def jax_joint(problem: Problem, artificial_noise: bool) -> Callable[[], np.ndarray]:
    """Return a call that solves in JAX, and gives the sum secrecy rates against the worst Eve."""
    solver = jax.jit(jax.vmap(partial(_rate, problem.users, problem.eves, artificial_noise)))
    return prepared_call(solver, problem[:].tensors)


def _rate(users: int, eves: int, artificial_noise: bool, *channel: Any) -> Any:
    """Return one channel's sum secrecy rate in bits after the Adam steps."""
    h_ai, h_ib, h_ie, h_ab, h_ae, power, noise_bob, noise_eve = channel
    to_bob, to_eve, rows = jnp.sqrt(power / noise_bob), jnp.sqrt(power / noise_eve), len(h_ib)
    paths = jnp.concatenate([to_bob * h_ib, to_eve * h_ie])[:, :, None] * h_ai
    direct = jnp.concatenate([to_bob * h_ab, to_eve * h_ae])
    beams = direct[:rows].conj().T / jnp.linalg.norm(direct[:rows])
    angles = -jnp.angle((paths[0] * beams[:, 0]).sum(-1))
    if artificial_noise:
        noise = jnp.eye(len(beams)) * (_NOISE_AMPLITUDE / len(beams) ** 0.5)
        beams = jnp.concatenate([beams, noise], 1)
    # For each message, the columns that are noise to it.
    others = np.arange(beams.shape[1]) // (rows // users) != np.arange(users)[:, None]

    def rates(parts: Any, angles: Any) -> tuple[Any, Any]:
        """Return each user's rate, and each Eve's for each message, in nats."""
        x = jax.lax.complex(*(parts / jnp.linalg.norm(parts)))
        effective = (paths * jnp.exp(1j * angles)[:, None]).sum(1) + direct
        signal = (effective[:, :, None] * x).sum(1)
        own = signal[:rows].reshape(users, -1, x.shape[1])
        leaked = signal[rows:].reshape(eves, 1, -1, x.shape[1])
        if not others.any():
            return _log_determinant(own), _log_determinant(leaked)
        return tuple(
            _log_determinant(each) - _log_determinant(each * others[:, None])
            for each in (own, leaked)
        )

    def loss(variables: Any, temperature: Any) -> Any:
        own, leaked = rates(*variables)
        worst = temperature * jax.nn.logsumexp(leaked / temperature, 0) if eves > 1 else leaked[0]
        return (worst - own).sum()

    def step(count: Any, carried: Any) -> Any:
        (parts, angles), state = carried
        cooling = (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** (count / (_STEPS - 1))
        gradient = jax.grad(loss)((parts, angles), _FIRST_TEMPERATURE * cooling)
        (on_parts, on_angles), state = _ADAM.update(gradient, state)
        return (parts + _BEAM_RATE * on_parts, angles + _ANGLE_RATE * on_angles), state

    variables = jnp.stack([beams.real, beams.imag]), angles
    own, leaked = rates(*jax.lax.fori_loop(0, _STEPS, step, (variables, _ADAM.init(variables)))[0])
    return jnp.maximum(own - leaked.max(0), 0).sum() / np.log(2)


def _log_determinant(signal: Any) -> Any:
    """Return ``ln det(I + S Sᴴ)`` for a signal S of one row or two."""
    powers = 1 + (signal.real**2 + signal.imag**2).sum(-1)
    if signal.shape[-2] == 1:
        return jnp.log(powers[..., 0])
    overlap = (signal[..., 0, :] * signal[..., 1, :].conj()).sum(-1)
    return jnp.log(powers[..., 0] * powers[..., 1] - overlap.real**2 - overlap.imag**2)
