"""A map of the secrecy rate over where Eve stands, with and without the surface."""

import matplotlib.pyplot as plt
import torch

import irs_torch as irs

line_of_sight = irs.Propagation(rician_factor=100)
through_trees = irs.Propagation(exponent=3.5, rician_factor=100)
site = irs.Deployment(
    frequency=3.5e9,
    power=0.1,
    noise_bob=1e-12,
    alice=irs.Node((0, 0, 10), array=(1, 4)),
    surfaces=[irs.Node((30, 20, 5), array=(8, 16), facing=(0, -1, 0))],
    bobs=[irs.Node((35, 5, 1.5))],
    eves=[irs.Node((22, -5, 1.5), radius=24)],  # a new place for each draw
    h_ai=line_of_sight,
    h_ib=line_of_sight,
    h_ie=line_of_sight,
    h_ab=through_trees,
    h_ae=through_trees,
)
problem, places = site.sample(8000, seed=0), site.positions(8000, seed=0)
rates = {
    "Without the surface": irs.solve(problem, "no-irs").rate.cpu(),
    "With the surface": irs.solve(problem, "quasi-newton").rate.cpu(),
}

figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
x, y, _ = places.eves[:, 0].T
highest = torch.cat(list(rates.values())).max()
for axes, (title, rate) in zip(panels, rates.items(), strict=True):
    cells = axes.hexbin(x, y, rate, gridsize=36, vmin=0, vmax=highest)
    for name, node in (("Alice", site.alice), ("Surface", site.surfaces[0]), ("Bob", site.bobs[0])):
        axes.plot(*node.position[:2], "o", color="white", markeredgecolor="black")
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.annotate(name, node.position[:2], (6, -3), textcoords="offset points", bbox=box)
    axes.set(title=title, xlabel="Eve's x (m)", aspect="equal")
panels[0].set_ylabel("Eve's y (m)")
figure.colorbar(cells, ax=panels, label="Secrecy rate (bit/s/Hz)")
figure.savefig("eve_map.png", dpi=150)
print("Wrote eve_map.png")
