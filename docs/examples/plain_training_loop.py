"""Train a small warm-start network and two layers' steps, in a plain PyTorch loop."""

import torch
from torch.utils.data import DataLoader

import irs_torch as irs

torch.manual_seed(0)
scenario = irs.Scenario(eve_antennas=2, power=irs.dbw_to_watts(30))
unseen = scenario.sample(500, seed=1)
network = irs.WarmStartNet(blocks=3, width=16, design="light")  # or any module of your own
model = irs.UnrolledSolver(layers=2, init=network, learn_steps=True).to(unseen.device)
optimiser = torch.optim.Adam(
    [
        {"params": network.parameters(), "lr": 5e-3},
        {"params": [model.log_stride, model.momentum], "lr": 5e-2},
    ]
)

with torch.no_grad():
    rates = {"untrained": model(unseen).rate}

for batch in DataLoader(scenario.sample(60 * 32, seed=0), batch_size=32):
    start = network(batch, stabilised=True)  # the same phases, with a tamer gradient
    loss = irs.shortfall(model(batch, start).objective, irs.solve(batch).rate)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
model.save("trained.safetensors")  # for UnrolledSolver.load, or `irs-torch evaluate --weights`

with torch.no_grad():
    rates["trained"] = model(unseen).rate
rates["paper, 2 iterations"] = irs.solve(unseen, max_iterations=2).rate
rates["paper, converged"] = irs.solve(unseen).rate
print(f"{'On unseen channels':22}{'bit/s/Hz':>9}")
for name, rate in rates.items():
    print(f"{name:22}{rate.mean():9.3f}")
