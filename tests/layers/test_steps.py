import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given

import irs_torch as irs
from irs_torch.layers.beamformer import best_beam

from ..support import phasors, plain_objective, problems


@given(problems())
def test_the_beam_attains_the_top_generalised_eigenvalue(problem):
    theta = phasors(2, problem.elements)
    beam = irs.BeamformerLayer()(problem, theta)
    achieved = plain_objective(problem, beam.direction * problem.power.sqrt(), theta)
    torch.testing.assert_close(beam.objective, achieved, atol=1e-8, rtol=0)
    sample, identity = problem[0], torch.eye(problem.antennas)
    bob = sample.h_ib * theta[0] @ sample.h_ai + sample.h_ab
    eve = sample.h_ie * theta[0] @ sample.h_ai + sample.h_ae
    values = scipy.linalg.eigvalsh(
        identity + sample.power / sample.noise_bob * bob.mH @ bob,
        identity + sample.power / sample.noise_eve * eve.mH @ eve,
    )
    assert achieved[0] == pytest.approx(np.log2(values[-1]), abs=1e-8)


def test_the_beam_may_be_orthogonal_to_bob():
    effective = torch.tensor([[0.1, 0], [3, 0], [0, 1]], dtype=torch.complex128)
    assert best_beam(effective, torch.complex128).objective == pytest.approx(-1)


@given(problems())
def test_the_phase_step_raises_the_rate_of_a_fixed_beam(problem):
    theta = phasors(2, problem.elements)
    beam = irs.BeamformerLayer()(problem, theta)
    turned = irs.PhaseLayer()(problem, theta, beam)
    after = plain_objective(problem, beam.direction * problem.power.sqrt(), turned)
    assert (after > beam.objective).all()
    torch.testing.assert_close(turned.abs(), theta.abs())
