from unittest import mock

import pytest
from irs_torch.train.module import WarmStartTraining

import irs_torch as irs

RECIPE = """# Größe
checkpoint_every: 2
model: {blocks: 1, width: 4, layers: 1, learning_rate: 1e-3}
data: {batch_size: 4, validation_batches: 1, scenarios: [{elements: 4, bob_x: [4e1, 50]}]}
trainer: {max_steps: 6, val_check_interval: 3, log_every_n_steps: 1, accelerator: cpu}
"""


@pytest.fixture
def recipe(folder):
    (folder / "tiny.yaml").write_text(RECIPE, encoding="utf-8")


def weights(path):
    return irs.WarmStartNet.load(f"{path}/warm_start.safetensors").state_dict()


def die_at(last_step):
    step = WarmStartTraining.training_step

    def dying(module, problem, index):
        if module.global_step == last_step:
            raise OSError("killed")
        return step(module, problem, index)

    return mock.patch.object(WarmStartTraining, "training_step", dying)
