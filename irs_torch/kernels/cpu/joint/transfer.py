"""Moving a sample into a slot, and its beams and phases in and out."""

import math

from ....model.joint_sizes import JointSizes
from ..kinds import Array, Arrays, Mask, SlotTable
from ..pipelines import helper, inlined
from ..sharing import own_entry
from ..simd.tables import lane, set_lane
from .space import Trial, first_row


@helper
def load(
    sizes: JointSizes, at: Trial, slot: int, links: Arrays, powers: Array, sample: int
) -> bool:
    """At unit power and noise. False if the sample is invalid."""
    h_ai, h_ib, h_ie, h_ab, h_ae = links
    power, bob_rows = powers[sample, 0], first_row(sizes, sizes.users)
    check = _copy(at.incoming, 0, slot, h_ai, sample, 1.0)
    for noise, top, outgoing, direct in ((1, 0, h_ib, h_ab), (2, bob_rows, h_ie, h_ae)):
        amplitude = math.sqrt(power / powers[sample, noise])
        check += _copy(at.outgoing, top * sizes.elements, slot, outgoing, sample, amplitude)
        check += _copy(at.direct, top * sizes.antennas, slot, direct, sample, amplitude)
        check += 1 / amplitude
    return power > 0 and math.isfinite(check)


@inlined
def _copy(
    table: SlotTable, first: int, slot: int, link: Array, sample: int, factor: float
) -> float:
    """Returns a sum that is finite if every entry is."""
    matrix, check = link[own_entry(link, sample)], 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            real, imag = matrix[i, j].real * factor, matrix[i, j].imag * factor
            set_lane(table, first + i * matrix.shape[1] + j, slot, complex(real, imag))
            check += real + imag
    return check


@inlined
def load_vector(table: SlotTable, slot: int, vector: Array, factor: float) -> None:
    for k in range(len(vector)):
        set_lane(table, k, slot, complex(vector[k].real * factor, vector[k].imag * factor))


@inlined
def store_vector(table: SlotTable, slot: int, vector: Array, factor: float) -> None:
    for k in range(len(vector)):
        entry = lane(table, k, slot)
        vector[k] = complex(entry.real * factor, entry.imag * factor)


@inlined
def load_reals(table: SlotTable, slot: int, vector: Array) -> None:
    for k in range(len(vector)):
        set_lane(table, k, slot, vector[k])


@inlined
def store_reals(table: SlotTable, slot: int, vector: Array) -> None:
    for k in range(len(vector)):
        vector[k] = lane(table, k, slot)


@inlined
def load_phases(at: Trial, slot: int, start: Array, sample: int) -> bool:
    """Scaled to unit modulus, with 1 for zero. False if any is not finite."""
    phases, check = start[own_entry(start, sample), 0], 0.0
    for k in range(len(phases)):
        size = math.sqrt(float(phases[k].real) ** 2 + float(phases[k].imag) ** 2)
        set_lane(at.theta, k, slot, complex(phases[k]) * (1 / size) if size > 0 else 1 + 0j)
        check += size
    return math.isfinite(check)


@inlined
def store_beams(at: Trial, slots: Mask, first: int, powers: Array, sent: Array) -> None:
    """Write `directions` in square-root watts, and read them back as they were rounded."""
    for slot in slots:
        amplitude = math.sqrt(powers[first + slot, 0])
        store_vector(at.directions, slot, sent[first + slot], amplitude)
        load_vector(at.directions, slot, sent[first + slot], 1 / amplitude)
