"""Training without Lightning."""

import pytest
import torch
from torch.utils.data import DataLoader, default_collate, random_split

import irs_torch as irs

from .own_network import Direct
from .support import gaussian


@pytest.mark.parametrize("workers", [0, 1])
def test_a_problem_is_a_dataset(workers):
    problem = irs.Scenario(elements=3).sample(7, seed=0)
    part, _ = random_split(problem, [5, 2])
    batches = list(DataLoader(part, batch_size=3, num_workers=workers))
    for batch, indices in zip(batches, (part.indices[:3], part.indices[3:]), strict=True):
        torch.testing.assert_close(batch.tensors, problem[indices].tensors, atol=0, rtol=0)


def test_problems_collate_beside_labels_and_unlike_ones_are_named():
    problem = gaussian()
    batch, labels = default_collate([(problem[k], k) for k in (1, 0)])
    assert torch.equal(batch.h_ie, problem.h_ie[labels])
    with pytest.raises(ValueError, match=r"L=5.*L=6"):
        default_collate([problem[0], gaussian(elements=6)[0]])


def test_a_plain_loop_trains_your_own_network():
    torch.manual_seed(0)
    scenario, model = irs.Scenario(elements=16), irs.UnrolledSolver(0, Direct())
    optimiser, fresh = torch.optim.Adam(model.parameters(), 0.1), scenario.sample(200, seed=1)
    before = model(fresh).rate.mean()
    for batch in DataLoader(scenario.sample(640, seed=0), batch_size=16, shuffle=True):
        optimiser.zero_grad()
        irs.shortfall(model(batch).objective, irs.solve(batch).rate).backward()
        optimiser.step()
    assert model(fresh).rate.mean() > before + 0.5


def test_a_knee_softens_large_shortfalls_and_caps_nothing():
    objective = torch.tensor([5.5, 5.0, 2.0, torch.nan], requires_grad=True)
    loss = irs.shortfall(objective, torch.tensor([5.0, 5.0, 5.0, torch.nan]), knee=1)
    loss.backward()
    assert [3 * loss.item(), *(3 * objective.grad).tolist()] == pytest.approx(
        [1.5, -1, -1, -0.5, 0]
    )
    with pytest.raises(ValueError, match="one value of each per sample"):
        irs.shortfall(objective[:, None], objective)
