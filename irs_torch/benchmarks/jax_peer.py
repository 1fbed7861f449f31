"""The yardstick for speed: thirty Adam steps under `jax.jit`, as a practised user would write them.

It is for M = 1, in complex64, over the angles. The loss is the closed form of the top
generalised eigenvalue, and the start aligns Bob's paths under the beam matched to his direct link.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from torch import Tensor

from ..model.problem import Problem

_STEPS = 30
_ADAM = optax.adam(optax.cosine_decay_schedule(0.5, _STEPS, alpha=0.1), b1=0.7, b2=0.9)


def jax_solver(problem: Problem, threads: int) -> Callable[[], np.ndarray]:
    """Return a call that solves the problem in JAX, and gives the rates."""
    return prepared_call(_rate, problem[:].tensors, threads)


def prepared_call(
    function: Callable[..., Any], tensors: Sequence[Tensor], threads: int = 1
) -> Callable[[], np.ndarray]:
    """Return a call of `function` on `tensors`, which are moved to JAX's CPU device beforehand.

    XLA uses every core, but leaves them partly idle. Several `threads` each give it a part.
    """
    split = (np.array_split(each.numpy(force=True), threads) for each in tensors)
    parts = jax.device_put(list(zip(*split, strict=True)), jax.devices("cpu")[0])

    def call() -> np.ndarray:
        if threads == 1:
            return np.asarray(function(*parts[0]))
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate(list(pool.map(lambda part: np.asarray(function(*part)), parts)))

    return call


def scaled(
    h_ai: Any,
    h_ib: Any,
    h_ie: Any,
    h_ab: Any,
    h_ae: Any,
    power: Any,
    noise_bob: Any,
    noise_eve: Any,
) -> tuple[Any, Any, Any]:
    """Return one channel's paths ``(2, L, N)``, direct links ``(2, N)`` and starting angles.

    Power and noise are folded into the paths and the links.
    """
    gains = jnp.sqrt(power / jnp.stack([noise_bob, noise_eve]))[:, None]
    paths = (gains * jnp.concatenate([h_ib, h_ie]))[:, :, None] * h_ai
    direct = gains * jnp.concatenate([h_ab, h_ae])
    return paths, direct, -jnp.angle((paths[0] * direct[0].conj()).sum(-1))


def _top_value(bob: Any, eve: Any, overlap: Any) -> Any:
    """Return the rate of the best beam in bits, from ``|b|²``, ``|e|²`` and ``|b eᴴ|²``."""
    area = bob * eve - overlap
    half = (bob - eve + area) / 2
    return jnp.log2(1 + (half + jnp.sqrt(half * half + (1 + eve) * area)) / (1 + eve))


def _adam_steps(gradient: Callable[[Any], Any], angles: Any) -> Any:
    def step(_: int, carried: Any) -> Any:
        angles, state = carried
        updates, state = _ADAM.update(-gradient(angles), state)
        return angles + updates, state

    return jax.lax.fori_loop(0, _STEPS, step, (angles, _ADAM.init(angles)))[0]


@jax.jit
@jax.vmap
def _rate(*channel: Any) -> Any:
    """Return each channel's rate after the Adam steps.

    H is formed by a broadcast product and a sum, which XLA fuses.
    """
    paths, direct, start = scaled(*channel)

    def rate(angles: Any) -> Any:
        bob, eve = (paths * jnp.exp(1j * angles)[:, None]).sum(1) + direct
        return _top_value(*(jnp.vdot(x, x).real for x in (bob, eve, jnp.vdot(eve, bob))))

    return jnp.maximum(rate(_adam_steps(jax.grad(rate), start)), 0)
