"""The yardstick for a training step: the paper's layers in JAX, as a practised user writes them.

It is for M = 1, in complex64. The beam and λ are in closed form, and μ comes from three rounds of
``μ ← f_E / f_B``, which autodiff goes through.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from torch import Tensor

from ..model.problem import Problem
from .jax_peer import prepared_call, scaled


def jax_training_step(
    problem: Problem, angles: Tensor, layers: int, tuned: bool, threads: int = 1
) -> Callable[[], np.ndarray]:
    """Return a call that gives a row for each sample: its objective, and its gradient in `angles`.

    With `tuned` it keeps the two hops apart, so that each sum is a small matrix product.
    """
    step = jax.jit(jax.vmap(partial(_value_and_gradient, layers, tuned)))
    return prepared_call(step, (angles, *problem[:].tensors), threads)


def _value_and_gradient(layers: int, tuned: bool, angles: Any, *channel: Any) -> Any:
    """Return one channel's objective after the layers, followed by its gradient in `angles`."""
    paths, direct, _ = scaled(*channel)
    h_ai, h_ib, h_ie, _, _, power, *noises = channel
    outgoing = jnp.sqrt(power / jnp.stack(noises))[:, None] * jnp.concatenate([h_ib, h_ie])

    def beam(theta: Any) -> tuple[Any, Any]:
        """Return each element's paths under the best beam, and what Bob and Eve hear."""
        reflected = (outgoing * theta) @ h_ai if tuned else (paths * theta[:, None]).sum(1)
        effective = reflected + direct
        w = _best_beam(*effective)
        return outgoing * (h_ai @ w) if tuned else (paths * w).sum(-1), effective @ w

    def objective(angles: Any) -> Any:
        def layer(theta: Any, _: None) -> tuple[Any, None]:
            return _phase_step(theta, *beam(theta)), None

        theta, _ = jax.lax.scan(layer, jnp.exp(1j * angles), None, layers)
        bob, eve = 1 + _squared(beam(theta)[1])
        return jnp.log2(bob / eve)

    value, gradient = jax.value_and_grad(objective)(angles)
    return jnp.append(value, gradient)


def _best_beam(bob: Any, eve: Any) -> Any:
    eve_energy = _squared(eve).sum()
    received = (bob * eve.conj()).sum() / eve_energy * eve
    area = eve_energy * _squared(bob - received).sum()
    half = (_squared(bob).sum() - eve_energy + area) / 2
    excess = half + jnp.sqrt(half * half + (1 + eve_energy) * area)
    steer = bob - received + excess / ((1 + eve_energy) * (eve_energy + excess)) * received
    return steer.conj() * jax.lax.rsqrt(_squared(steer).sum())


def _phase_step(theta: Any, paths: Any, signal: Any) -> Any:
    bob, eve = _squared(paths).sum(1)
    area = jnp.maximum(bob * eve - _squared((paths[0] * paths[1].conj()).sum()), 0)
    terms, moved = paths.conj() * signal[:, None], theta
    for made in range(3):
        powers = 1 + _squared(signal + (paths * (moved - theta)).sum(1) if made else signal)
        mu = powers[1] / powers[0]
        half = (eve - mu * bob) / 2
        target = (half + jnp.sqrt(half * half + mu * area)) * theta + mu * terms[0] - terms[1]
        moved = target * jax.lax.rsqrt(_squared(target))
    return moved


def _squared(z: Any) -> Any:
    return z.real**2 + z.imag**2
