"""The backward pass, as one launch. It adds to gradients that are zero at first."""

import triton
import triton.language as tl

from ..algebra import (
    Many,
    Pair,
    Real,
    add_overlap,
    choose,
    conj,
    multiply,
    narrow,
    push,
    repeated,
    scale,
    widen,
    zero,
)
from ..beamformer import Beam, beam_step
from ..lanes import lane, real_from, real_total, spread, total, totals
from ..memory import load, read, read_real, store, write, write_real
from ..transfer import Channel, element_at, entry_point, load_pair, open_channel, store_pair
from ..workspace import Workspace, add_gradient, add_multiples, arriving, read_all
from .beamformer import BeamGradients, beam_step_back
from .forward import read_step, tape_row
from .phase import phase_step_back
from .rows import for_the_elements, per_row

# In `present`, by the order of the arguments. The tape and `grad_history` are always there.
_STEPS, _, _THETA, _W, _, _AI, _IB, _IE, _AB, _AE, _POWERS, _START, _OF_STEPS = (
    tl.constexpr(1 << bit) for bit in range(13)
)


@entry_point
def layers_backward_kernel(
    h_ai: Real,
    h_ib: Real,
    h_ie: Real,
    h_ab: Real,
    h_ae: Real,
    power: Real,
    noise_bob: Real,
    noise_eve: Real,
    start: Real,
    steps: Real,
    tape: Real,
    grad_theta: Real,
    grad_w: Real,
    grad_history: Real,
    grad_ai: Real,
    grad_ib: Real,
    grad_ie: Real,
    grad_ab: Real,
    grad_ae: Real,
    grad_powers: Real,
    grad_start: Real,
    grad_steps: Real,
    scratch: Real,
    shared: Real,
    count: Real,
    elements: Real,
    layers: Real,
    present: Real,
    S: tl.constexpr,
) -> None:
    links, levels = (h_ai, h_ib, h_ie, h_ab, h_ae), (power, noise_bob, noise_eve)
    ws, channel = open_channel(links, levels, scratch, shared, count, elements, S)
    sample = channel.sample
    objective = load_pair(
        tape_row(tape, sample, layers, layers, elements), elements, channel.exists
    )
    valid = channel.exists & (objective[0] * 0 == 0)
    speaker = valid & (lane(S) == 0)
    grad_amplitudes, grad_sent = tl.zeros((32,), tl.float64), tl.zeros((32,), tl.float64)
    for made in range(layers + 1):
        layer = layers - made
        row = tape_row(tape, sample, layer, layers, elements)
        _recall(
            ws, row, tape_row(tape, sample, tl.maximum(layer - 1, 0), layers, elements), valid, S
        )
        beam = beam_step(ws, S.phases, valid, S)
        if made == 0:
            given = valid & ((present & _THETA) != 0)
            _from_the_phases(ws, grad_theta + sample * 2 * elements, given, S)
            given = valid & (lane(S) < S.antennas) & ((present & _W) != 0)
            grad_beam = widen(load_pair(grad_w + sample * (2 * S.antennas), lane(S), given))
            grad_direction, grad_signal, grad_sent = _from_the_beam(
                beam, scale(grad_beam, tl.sqrt(channel.power)), S
            )
            factors = repeated(zero(tl.float64), 3)
        else:
            step = read_step(steps, layer, present & _STEPS)
            found = phase_step_back(ws, beam, load_pair(row, elements, valid), step, valid, S)
            wanted = speaker & ((present & _OF_STEPS) != 0)
            store_pair(grad_steps, sample * layers + layer, found.step, wanted)
            factors, grad_signal = found.factors, found.signal
            grad_direction = _through_the_paths(ws, factors, S)
            grad_amplitudes += found.log_amplitude
        grad_objective = load(grad_history + sample * (layers + 1) + layer, valid).to(tl.float64)
        back = beam_step_back(beam, grad_direction, grad_signal, grad_objective, S)
        grad_amplitudes += back.log_amplitude
        beams = narrow(beam.direction), narrow(back.v)
        _into_the_angles(ws, back, beams, S)
        if (present & (_AI | _IB | _IE | _AB | _AE)) != 0:
            terms, targets = (
                factors + (back.along, back.across),
                (grad_ai, grad_ib, grad_ie, grad_ab, grad_ae),
            )
            _into_the_links(ws, channel, terms, beams, targets, present, valid, S)

    bob = real_from(grad_amplitudes, 0, S)
    eve = real_total(tl.where(lane(S) == 0, 0.0, grad_amplitudes), S)
    gradients = (
        (bob + eve + grad_sent) / channel.power,
        -bob / channel.noises[0],
        -eve / channel.noises[1],
    )
    for k in tl.static_range(3):
        wanted = speaker & ((present & _POWERS) != 0)
        store(grad_powers + 3 * sample + k, (0.5 * gradients[k]).to(tl.float32), wanted)
    for offset in range(0, ws.end, S.stride):
        block, element = ws.scratch + offset, element_at(offset, S)
        theta, turn = (
            read(block, S.phases),
            read_real(block, S.angles) + read_real(block, S.earlier),
        )
        wanted = valid & (element < elements) & ((present & _START) != 0)
        store_pair(
            grad_start, sample * elements + element, scale((-theta[1], theta[0]), turn), wanted
        )


@triton.jit
def _recall(ws: Workspace, row: Real, earlier_row: Real, valid: Real, S: tl.constexpr) -> None:
    """Put a layer's phases in `phases`, and those before them in `last`."""
    for offset in range(0, ws.end, S.stride):
        element = element_at(offset, S)
        inside = valid & (element < ws.elements)
        write(ws.scratch + offset, S.phases, load_pair(row, element, inside))
        write(ws.scratch + offset, S.last, load_pair(earlier_row, element, inside))


@triton.jit
def _from_the_phases(ws: Workspace, grad_theta: Real, given: Real, S: tl.constexpr) -> None:
    """The closing W step has no Θ step after it, so those terms are zero."""
    blank = tl.zeros((32,), tl.float32)
    for offset in range(0, ws.end, S.stride):
        block, element = ws.scratch + offset, element_at(offset, S)
        gradient = load_pair(grad_theta, element, given & (element < ws.elements))
        write_real(block, S.angles, multiply(gradient, conj(read(block, S.phases)))[1])
        write_real(block, S.earlier, blank)
        for row in tl.static_range(6):
            write_real(block, S.vectors + row, blank)


@triton.jit
def _from_the_beam(beam: Beam, grad_beam: Pair, S: tl.constexpr) -> tuple[Pair, Pair, Real]:
    """`w` makes Bob's signal real. The gradients of the direction, the signal and w's log norm."""
    shrink = tl.where(beam.bob > 1e-290, tl.rsqrt(beam.bob + 1e-305), 0.0)
    received = scale(beam.signal[0], shrink)
    grad_direction = multiply(grad_beam, received)
    along = total(multiply(conj(beam.direction), grad_direction), S)
    grad_signal = scale((received[1], -received[0]), tl.where(lane(S) == 0, along[1] * shrink, 0.0))
    return grad_direction, grad_signal, along[0]


@triton.jit
def _through_the_paths(ws: Workspace, factors: Many, S: tl.constexpr) -> Pair:
    """What the Θ step's terms give the direction's gradient, by ``a = R * (G w)``."""
    gain = per_row(ws.bob_gain, ws.eve_gain, S)
    sums = repeated(zero(tl.float32), S.antennas)
    for k in tl.static_range(3):
        weights = for_the_elements(factors[k], gain, S)
        for offset in range(0, ws.end, S.stride):
            block = ws.scratch + offset
            mix = add_gradient(zero(tl.float32), read_all(block, S.outgoing, S.rows), weights)
            field = multiply(conj(mix), read(block, S.vectors + 2 * k))
            sums = add_multiples(sums, field, read_all(block, S.incoming, S.antennas))
    return conj(widen(totals(sums, S)))


@triton.jit
def _into_the_angles(ws: Workspace, back: BeamGradients, beams: Many, S: tl.constexpr) -> None:
    gain, terms = per_row(ws.bob_gain, ws.eve_gain, S), (back.along, back.across)
    for k in tl.static_range(2):
        weights, beam = for_the_elements(terms[k], gain, S), spread(beams[k], S.antennas, S)
        for offset in range(0, ws.end, S.stride):
            block = ws.scratch + offset
            mix = add_gradient(zero(tl.float32), read_all(block, S.outgoing, S.rows), weights)
            leaving = multiply(arriving(block, beam, S), read(block, S.phases))
            write_real(
                block, S.angles, read_real(block, S.angles) + multiply(mix, conj(leaving))[1]
            )


@triton.jit
def _into_the_links(
    ws: Workspace,
    channel: Channel,
    terms: Many,
    beams: Many,
    targets: Many,
    present: Real,
    valid: Real,
    S: tl.constexpr,
) -> None:
    """Each term has a factor for a row, one for an element, and a beam for the antennas.

    The loop is not unrolled, which keeps the kernel short and its registers few.
    """
    sample, elements = channel.sample, ws.elements
    amplitude = per_row(channel.amplitudes[0], channel.amplitudes[1], S)
    outgoing = per_row(channel.outgoing[0], channel.outgoing[1], S)
    for k in range(5):
        term, beam = terms[0], choose(k < 4, beams[0], beams[1])
        terms = push(terms, term)
        vector = tl.where(k < 3, S.vectors + 2 * k, S.phases)
        entries = spread(beam, S.antennas, S)
        if (present & _AI) != 0:
            weights = for_the_elements(term, amplitude * outgoing, S)
            for offset in range(0, ws.end, S.stride):
                block, element = ws.scratch + offset, element_at(offset, S)
                mix = add_gradient(zero(tl.float32), read_all(block, S.outgoing, S.rows), weights)
                field = multiply(mix, conj(read(block, vector)))
                place, inside = (sample * elements + element) * S.antennas, element < elements
                for antenna in tl.static_range(S.antennas):
                    _add(targets[0], place + antenna, entries[antenna], field, valid & inside)
        if (present & (_IB | _IE)) != 0:
            weights = for_the_elements(term, amplitude * channel.incoming, S)
            for offset in range(0, ws.end, S.stride):
                block, element = ws.scratch + offset, element_at(offset, S)
                field = multiply(arriving(block, entries, S), read(block, vector))
                for row in tl.static_range(S.rows):
                    wanted = (element < elements) & ((present & (_IE if row else _IB)) != 0)
                    place = _row_of(sample, row, S) * elements + element
                    _add(targets[2 if row else 1], place, field, weights[row], valid & wanted)
        if (k >= 3) & ((present & (_AB | _AE)) != 0):
            weights = for_the_elements(term, amplitude, S)
            for row in tl.static_range(S.rows):
                wanted = (lane(S) < S.antennas) & ((present & (_AE if row else _AB)) != 0)
                place = _row_of(sample, row, S) * S.antennas + lane(S)
                _add(targets[4 if row else 3], place, beam, weights[row], valid & wanted)


@triton.jit
def _row_of(sample: Real, row: tl.constexpr, S: tl.constexpr) -> Real:
    """A row of H's place among all of Bob's rows, or of Eve's."""
    return sample * (S.rows - 1) + (row - 1) if row else sample


@triton.jit
def _add(target: Real, place: Real, a: Pair, b: Pair, wanted: Real) -> None:
    """``target[place] += conj(a) b``. No other lane touches that place."""
    store_pair(target, place, add_overlap(load_pair(target, place, wanted), a, b), wanted)
