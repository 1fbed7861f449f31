"""The layers for several users in JAX, as a practised user writes them, with autodiff.

They are for listeners of one antenna, one Eve and the sum of the rates, in complex64. Run deep,
they are also the joint method's yardstick at large sizes, where steps on the beams crawl.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from torch import Tensor

from ..model.problem import Problem
from .jax_peer import prepared_call


def jax_layers_rate(
    problem: Problem, angles: Tensor, layers: int, threads: int
) -> Callable[[], np.ndarray]:
    """A call that gives each sample's objective."""
    solver = jax.jit(jax.vmap(partial(_objective, layers)))
    return prepared_call(solver, (angles, *problem[:].tensors), threads)


def jax_layers_step(problem: Problem, angles: Tensor, layers: int) -> Callable[[], np.ndarray]:
    """A call that gives each sample's objective, and after it its gradient for the `angles`."""

    def step(*arguments: Any) -> Any:
        return jnp.append(*jax.value_and_grad(partial(_objective, layers))(*arguments))

    return prepared_call(jax.jit(jax.vmap(step)), (angles, *problem[:].tensors))


def _objective(layers: int, angles: Any, *channel: Any) -> Any:
    h_ai, h_ib, h_ie, h_ab, h_ae, power, noise_bob, noise_eve = channel
    to_bob, to_eve, users = jnp.sqrt(power / noise_bob), jnp.sqrt(power / noise_eve), len(h_ib)
    outgoing = jnp.concatenate([to_bob * h_ib, to_eve * h_ie])
    direct = jnp.concatenate([to_bob * h_ab, to_eve * h_ae])
    own_beam = np.eye(users + 1, users, dtype=np.float32)  # pymanopt turns on JAX's doubles

    def secrecy(log_weights: Any, log_shares: Any, theta: Any) -> tuple[Any, Any]:
        h = (outgoing * theta) @ h_ai + direct
        # The rows' Gram matrix is the smaller system.
        system = h @ h.conj().T + jnp.diag(jnp.exp(-log_weights))
        beams = _inverse(system)[:users] @ h
        received = (
            _squared(h @ beams.conj().T) * jax.nn.softmax(log_shares) / _squared(beams).sum(1)
        )
        own = jnp.log1p(received.diagonal() / (1 + (received * (1 - own_beam)).sum(1)[:users]))
        leaked = jnp.log1p(received[-1] / (1 + received[-1] @ (1 - own_beam[:users])))
        return (own - leaked).sum(), own

    def layer(carried: Any, _: None) -> tuple[Any, None]:
        (log_weights, log_shares, angles), velocity = carried
        theta = jnp.exp(1j * angles)
        gradients, own = jax.grad(secrecy, (0, 1, 2), has_aux=True)(log_weights, log_shares, theta)
        scale, local = (own / (1 + own)).mean(), gradients[2] * theta
        steps = (
            0.7 * jnp.tanh(gradients[0] / scale),
            0.6 * jnp.tanh(gradients[1] / scale),
            -local.imag / (abs(local) + 0.2 * abs(local).mean()),
        )
        velocity = jax.tree.map(lambda step, last: step + 0.5 * last, steps, velocity)
        return (jax.tree.map(jnp.add, carried[0], velocity), velocity), None

    first = (
        jnp.full(users + 1, -np.log(users), angles.dtype),
        jnp.zeros(users, angles.dtype),
        angles,
    )
    (last, _), _ = jax.lax.scan(layer, (first, jax.tree.map(jnp.zeros_like, first)), None, layers)
    return secrecy(last[0], last[1], jnp.exp(1j * last[2]))[0] / np.log(2)


def _inverse(matrix: Any) -> Any:
    """Gauss and Jordan's sweeps, which XLA fuses. Its batched LAPACK calls can deadlock."""
    for pick in np.eye(len(matrix), dtype=np.float32):
        k = pick.argmax()
        row = (matrix[k] * (1 - pick) + pick) / matrix[k, k].real
        swept = matrix * (1 - pick) - matrix[:, k, None] * row
        matrix = jnp.where(pick[:, None] > 0, row, swept)
    return matrix


def _squared(z: Any) -> Any:
    return z.real**2 + z.imag**2
