"""Learn where to put the surface, by differentiating the optimised rate."""

import dataclasses

import matplotlib.pyplot as plt
import torch

import irs_torch as irs

scenario = irs.Scenario(bob_x=30.0, surface_x=24.0)
draws = scenario.sample(128, seed=0)


def amplitudes(x: torch.Tensor | float) -> dict[str, torch.Tensor | float]:
    """The path loss of the surface's three links, when it stands at x."""
    to_bob, to_eve = (
        (x - user) ** 2 + scenario.offset**2 for user in (scenario.bob_x, scenario.eve_x)
    )
    return {
        "h_ai": x ** (-scenario.exponent_ai / 2),
        "h_ib": to_bob ** (-scenario.exponent_ib / 4),
        "h_ie": to_eve ** (-scenario.exponent_ie / 4),
    }


def mean_rate(x: torch.Tensor | float) -> torch.Tensor:
    now, drawn = amplitudes(x), amplitudes(scenario.surface_x)
    links = {name: getattr(draws, name) * (now[name] / drawn[name]) for name in now}
    # The gradient of `solve` is exact at convergence, which quasi-Newton reaches soonest.
    return irs.solve(dataclasses.replace(draws, **links), "quasi-newton").rate.mean()


position = torch.tensor(scenario.surface_x, requires_grad=True)
optimiser = torch.optim.Adam([position], lr=0.3, betas=(0.5, 0.99), maximize=True)
visited, rates = [], []
for _ in range(60):
    rate = mean_rate(position)
    visited.append(position.item())
    rates.append(rate.item())
    optimiser.zero_grad()
    rate.backward()
    optimiser.step()

scan = [x / 2 for x in range(30, 91)]
plt.plot(scan, [mean_rate(x).item() for x in scan], label="Every position")
plt.plot(visited, rates, "o", fillstyle="none", label="Gradient ascent from 24 m")
plt.xlabel("Distance from Alice to the surface (m)")
plt.ylabel("Mean secrecy rate (bit/s/Hz)")
plt.legend(loc="lower center")
plt.savefig("place_the_surface.png")
print(f"The surface belongs at {position:.1f} m. Wrote place_the_surface.png")
