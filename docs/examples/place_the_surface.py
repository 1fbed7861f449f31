"""Learn where along a wall to put the surface, by differentiating the optimised rate."""

import matplotlib.pyplot as plt
import torch

import irs_torch as irs


def mean_rate(x):
    site = irs.Deployment(
        frequency=3.5e9,
        power=1.0,
        noise_bob=1e-12,
        alice=irs.Node((0, 0, 10), array=(1, 4)),
        surfaces=[irs.Node((x, 3, 3), array=(4, 8), facing=(0, -1, 0))],
        bobs=[irs.Node((30, 0, 1.5), radius=2)],
        eves=[irs.Node((36, 0, 1.5))],
        h_ab=irs.Propagation(exponent=4),
        h_ae=irs.Propagation(exponent=4),
    )
    # One seed gives every position the same fading. The gradient of `solve` is exact once it has
    # converged, which quasi-Newton does soonest.
    return irs.solve(site.sample(128, seed=0), "quasi-newton").rate.mean()


position = torch.tensor(22.0, requires_grad=True)
optimiser = torch.optim.Adam([position], lr=0.3, betas=(0.5, 0.99), maximize=True)
visited, rates = [], []
for _ in range(50):
    rate = mean_rate(position)
    visited.append(position.item())
    rates.append(rate.item())
    optimiser.zero_grad()
    rate.backward()
    optimiser.step()

scan = [x / 2 for x in range(30, 91)]
plt.plot(scan, [mean_rate(x).item() for x in scan], label="Every position")
plt.plot(visited, rates, "o", fillstyle="none", label="Gradient ascent from 22 m")
plt.xlabel("The surface's x (m)")
plt.ylabel("Mean secrecy rate (bit/s/Hz)")
plt.legend(loc="lower center")
plt.savefig("place_the_surface.png")
print(f"The surface belongs at {position:.1f} m. Wrote place_the_surface.png")
