import numpy as np
import pytest
import torch
from irs_torch.train.data import ChannelData

import irs_torch as irs

from ..support import arrays_of, run

pytestmark = pytest.mark.usefixtures("recipe")


def channels_of(batches):
    return {each.item() for batch in batches for each in batch.h_ib[:, 0, 0]}


def test_a_channel_file_is_split():
    run("generate -o in.mat --count 20 -L 4")
    data = ChannelData(files=["in.mat"], held_out=0.25, batch_size=4)
    seen = channels_of(data.batch(0, step) for step in range(60))
    held = channels_of(data.validation())
    assert (len(seen), len(held), len(seen | held)) == (15, 5, 20)
    assert "Held-out" in run("train --recipe tiny.yaml -o run --channels in.mat --power 1W")


@pytest.mark.parametrize("form", ["broadcast", "repeated"])
def test_a_channel_at_several_powers_stays_on_one_side(form):
    links, power = arrays_of(irs.Scenario(elements=2).sample(10, 0)), np.arange(1.0, 5)[:, None]
    if form == "repeated":
        links, power = {k: np.tile(v, (4, 1, 1)) for k, v in links.items()}, power.repeat(10)
    np.savez("in.npz", **links, power=power, noise_bob=1.0)
    data = ChannelData(files=["in.npz"], batch_size=40)
    training, (held,) = data.batch(0, 0), data.validation()
    assert (len(training), len(held)) == (32, 8)
    assert not channels_of([training]) & channels_of([held])


def test_validation_and_every_step_and_rank_get_draws_of_their_own():
    data = ChannelData([{"elements": 2}], batch_size=4, validation_batches=3)
    batches = [*data.validation(), *(data.batch(rank, k) for rank in (0, 1) for k in range(4))]
    assert len(channels_of(batches)) == 4 * 11


def test_ranges_are_taken_in_turn_and_honoured():
    spans = {"elements": [2, 5], "power": ["1W", "100W"], "blocked": 0.3}
    data = ChannelData([spans, {"elements": 7}], batch_size=40)
    ranged, fixed = ([data.batch(0, step) for step in range(k, 40, 2)] for k in (0, 1))
    assert {each.elements for each in ranged} == {2, 3, 4, 5}
    power = torch.cat([each.power for each in ranged])
    assert 1 <= power.min() < 7 < power.median() < 14 < power.max() <= 100
    for name in ("h_ab", "h_ae"):
        blocked = torch.cat([(getattr(each, name) == 0).all((1, 2)) for each in ranged])
        assert blocked.double().mean() == pytest.approx(0.3, abs=0.05)
    assert all(each.elements == 7 and each.h_ab.all() for each in fixed)
