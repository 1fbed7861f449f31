"""The yardstick for speed: thirty Adam steps under `jax.jit`, as a practised user would write them.

Both forms are for M = 1, in complex64, over the angles. The loss is the closed form of the top
generalised eigenvalue, and the start aligns Bob's paths under the beam matched to his direct link.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..problem import Problem

_STEPS = 30
_BLOCK = 4096
_ADAM = optax.adam(optax.cosine_decay_schedule(0.5, _STEPS, alpha=0.1), b1=0.7, b2=0.9)


def jax_solver(problem: Problem, tuned: bool) -> Callable[[], np.ndarray]:
    """A call that gives the rates. Its inputs are on JAX's CPU device already."""
    arrays = [
        jax.device_put(each.numpy(force=True), jax.devices("cpu")[0]) for each in problem[:].tensors
    ]
    solver = _tuned if tuned else _plain
    return lambda: np.asarray(solver(*arrays))


def _scaled(
    h_ai: Any,
    h_ib: Any,
    h_ie: Any,
    h_ab: Any,
    h_ae: Any,
    power: Any,
    noise_bob: Any,
    noise_eve: Any,
) -> tuple[Any, Any, Any]:
    """One channel's paths ``(2, L, N)``, its direct links ``(2, N)``, and its first angles."""
    gains = jnp.sqrt(power / jnp.stack([noise_bob, noise_eve]))[:, None]
    paths = (gains * jnp.concatenate([h_ib, h_ie]))[:, :, None] * h_ai
    direct = gains * jnp.concatenate([h_ab, h_ae])
    return paths, direct, -jnp.angle((paths[0] * direct[0].conj()).sum(-1))


def _top_value(bob: Any, eve: Any, overlap: Any) -> Any:
    """In bits, from ``|b|²``, ``|e|²`` and ``|b eᴴ|²``."""
    area = bob * eve - overlap
    half = (bob - eve + area) / 2
    return jnp.log2(1 + (half + jnp.sqrt(half * half + (1 + eve) * area)) / (1 + eve))


def _climb(gradient: Callable[[Any], Any], angles: Any) -> Any:
    def step(_: int, carried: Any) -> Any:
        angles, state = carried
        updates, state = _ADAM.update(-gradient(angles), state)
        return angles + updates, state

    return jax.lax.fori_loop(0, _STEPS, step, (angles, _ADAM.init(angles)))[0]


@jax.jit
@jax.vmap
def _plain(*channel: Any) -> Any:
    """``jit(vmap(...))``, with H as a broadcast product and a sum."""
    paths, direct, start = _scaled(*channel)

    def rate(angles: Any) -> Any:
        bob, eve = (paths * jnp.exp(1j * angles)[:, None]).sum(1) + direct
        return _top_value(*(jnp.vdot(x, x).real for x in (bob, eve, jnp.vdot(eve, bob))))

    return jnp.maximum(rate(_climb(jax.grad(rate), start)), 0)


@jax.jit
def _tuned(*batch: Any) -> Any:
    """The same steps on real planes with the batch last, in blocks that stay in cache."""
    count = len(batch[0])
    block = next(size for size in range(min(count, _BLOCK), 0, -1) if count % size == 0)
    blocks = [each.reshape(-1, block, *each.shape[1:]) for each in batch]
    return jax.lax.map(_tuned_block, blocks).ravel()


def _tuned_block(block: list[Any]) -> Any:
    paths, direct, start = jax.vmap(_scaled, out_axes=-1)(*block)
    real, imag = paths.real, paths.imag

    def rate(cosine: Any, sine: Any) -> Any:
        cosine, sine = cosine[:, None], sine[:, None]
        x = (real * cosine - imag * sine).sum(1) + direct.real
        y = (real * sine + imag * cosine).sum(1) + direct.imag
        bob, eve = (x * x + y * y).sum(1)
        overlap = (x[0] * x[1] + y[0] * y[1]).sum(0) ** 2 + (y[0] * x[1] - x[0] * y[1]).sum(0) ** 2
        return _top_value(bob, eve, overlap)

    def gradient(angles: Any) -> Any:
        cosine, sine = _cosine_and_sine(angles)
        on_cosine, on_sine = jax.grad(lambda *parts: rate(*parts).sum(), (0, 1))(cosine, sine)
        return on_sine * cosine - on_cosine * sine

    return jnp.maximum(rate(*_cosine_and_sine(_climb(gradient, start))), 0)


def _cosine_and_sine(angles: Any) -> tuple[Any, Any]:
    """By a series in half the angle, good to 1e-6. XLA's own call the C library for each entry."""
    half = angles / 2 - jnp.pi * jnp.round(angles / (2 * jnp.pi))
    cosine = sine = jnp.ones_like(half)
    for order in range(12, 0, -2):
        cosine = 1 - cosine * half * half / (order * (order - 1))
        sine = 1 - sine * half * half / (order * (order + 1))
    return 2 * cosine * cosine - 1, 2 * half * sine * cosine
