"""The layers for several users in JAX, as a practised user writes them, with autodiff.

They are for listeners of one antenna, one Eve and the sum of the rates, in complex64. Run deep,
they are also the joint method's yardstick at large sizes, where steps on the beams crawl.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from torch import Tensor

from ..layers.gradient_rule import MOMENTUM, Rule
from ..model.joint_sizes import JointSizes
from ..model.problem import Problem
from .jax_peer import prepared_call


def jax_layers_rate(
    problem: Problem, angles: Tensor, layers: int, threads: int, damped: bool
) -> Callable[[], np.ndarray]:
    """Return a call that gives each sample's objective. Undamped layers are cheaper."""
    rule = Rule.of(JointSizes.of(problem, streams=1), damped)
    solver = jax.jit(jax.vmap(partial(_objective, rule, layers)))
    return prepared_call(solver, (angles, *problem[:].tensors), threads)


def jax_layers_step(
    problem: Problem, angles: Tensor, layers: int, threads: int
) -> Callable[[], np.ndarray]:
    """Return a call that gives each sample's objective, and then its gradient in the `angles`."""
    rule = Rule.of(JointSizes.of(problem, streams=1), damped=True)
    return prepared_call(_compiled_step(rule, layers), (angles, *problem[:].tensors), threads)


@cache
def _compiled_step(rule: Rule, layers: int) -> Callable[..., Any]:
    def step(*arguments: Any) -> Any:
        return jnp.append(*jax.value_and_grad(partial(_objective, rule, layers))(*arguments))

    return jax.jit(jax.vmap(step))


def _objective(rule: Rule, layers: int, angles: Any, *channel: Any) -> Any:
    """Return one channel's objective in bits, after the layers."""
    h_ai, h_ib, h_ie, h_ab, h_ae, power, noise_bob, noise_eve = channel
    to_bob, to_eve, users = jnp.sqrt(power / noise_bob), jnp.sqrt(power / noise_eve), len(h_ib)
    outgoing = jnp.concatenate([to_bob * h_ib, to_eve * h_ie])
    direct = jnp.concatenate([to_bob * h_ab, to_eve * h_ae])
    own_beam = np.eye(users + 1, users, dtype=np.float32)  # pymanopt turns on JAX's doubles

    def reflect(theta: Any) -> Any:
        return (outgoing * theta) @ h_ai

    def rates(received: Any) -> tuple[Any, Any]:
        own = jnp.log1p(received.diagonal() / (1 + (received * (1 - own_beam)).sum(1)[:users]))
        leaked = jnp.log1p(received[-1] / (1 + (received[-1] * (1 - own_beam[:users])).sum(1)))
        return (own - leaked).sum(), own

    def receive(log_weights: Any, log_shares: Any, theta: Any) -> tuple[Any, Any]:
        h = reflect(theta) + direct
        # The rows' Gram matrix is the smaller system.
        inverse = _inverse(h @ h.conj().T + jnp.diag(jnp.exp(-log_weights)))
        beams = inverse[:users] @ h
        factors = jnp.sqrt(jax.nn.softmax(log_shares) / _squared(beams).sum(1))
        sent = beams.conj().T * factors
        return _squared(h @ sent), (sent, jnp.exp(-log_weights)[:, None] * inverse)

    def damped(theta: Any, beams: Any, weights: Any, diagonal: Any, pull: Any) -> Any:
        sent, unnulled = beams

        def respond(turns: Any) -> Any:
            return unnulled @ (reflect(1j * theta * turns) @ sent)

        first = pull / diagonal
        size = (pull * first).sum()
        (resistance,) = jax.linear_transpose(respond, first)((weights * respond(first)).conj())
        length = size / (size + (first * resistance).sum())
        residual = (1 - length) * pull - length * resistance
        remaining = (residual**2 / diagonal).sum()
        second = residual / diagonal + remaining / size * first
        curvature = (diagonal * second**2).sum() + (weights * _squared(respond(second))).sum()
        return length * first + remaining / curvature * second

    def layer(carried: Any, stride: Any) -> tuple[Any, None]:
        (log_weights, log_shares, angles), velocity = carried
        theta = jnp.exp(1j * angles)
        received, back, beams = jax.vjp(receive, log_weights, log_shares, theta, has_aux=True)
        slopes, own = jax.grad(rates, has_aux=True)(received)
        gradients = back(slopes)
        scale, local = (own / (1 + own)).mean(), gradients[2] * theta
        diagonal = abs(local) + rule.floor * abs(local).mean()
        pull = MOMENTUM * diagonal * velocity[2] - stride * rule.angle_stride * local.imag
        weights = rule.damping * jnp.maximum(-2 * slopes, 0)
        velocity = (
            stride * rule.weight_stride * jnp.tanh(gradients[0] / scale) + MOMENTUM * velocity[0],
            stride * rule.share_stride * jnp.tanh(gradients[1] / scale) + MOMENTUM * velocity[1],
            damped(theta, beams, weights, diagonal, pull) if rule.damping else pull / diagonal,
        )
        return (jax.tree.map(jnp.add, carried[0], velocity), velocity), None

    even = jnp.full(users + 1, -np.log(users), angles.dtype)
    first = even, jnp.zeros(users, angles.dtype), angles
    velocity = (0 * even).at[-1].set(rule.eve_move), first[1], 0 * angles
    strides = jnp.array([rule.stride(made) for made in range(layers)], angles.dtype)
    (last, _), _ = jax.lax.scan(layer, (first, velocity), strides)
    return rates(receive(last[0], last[1], jnp.exp(1j * last[2]))[0])[0] / np.log(2)


def _inverse(matrix: Any) -> Any:
    """Invert by Gauss and Jordan's sweeps, which XLA fuses. Its batched LAPACK can deadlock."""
    for pick in np.eye(len(matrix), dtype=np.float32):
        k = pick.argmax()
        row = (matrix[k] * (1 - pick) + pick) / matrix[k, k].real
        swept = matrix * (1 - pick) - matrix[:, k, None] * row
        matrix = jnp.where(pick[:, None] > 0, row, swept)
    return matrix


def _squared(z: Any) -> Any:
    return z.real**2 + z.imag**2
