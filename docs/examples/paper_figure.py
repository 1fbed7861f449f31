"""The paper's Figure 2: the secrecy rate as Bob walks past the surface."""

import matplotlib.pyplot as plt

import irs_torch as irs

positions = range(10, 71, 2)
for eve_antennas, colour in ((1, "C0"), (4, "C1")):
    # One seed gives every position the same fading, so the curves are smooth.
    problems = [
        irs.Scenario(bob_x=x, eve_antennas=eve_antennas).sample(200, seed=0) for x in positions
    ]
    for method, label, dashes in (("alternating", "IRS", "-"), ("no-irs", "no IRS", "--")):
        rates = [irs.solve(problem, method).rate.mean().item() for problem in problems]
        plt.plot(positions, rates, dashes, color=colour, label=f"M = {eve_antennas}, {label}")

plt.xlabel("Horizontal distance from Alice to Bob (m)")
plt.ylabel("Mean secrecy rate (bit/s/Hz)")
plt.legend()
plt.savefig("paper_figure.png")
print("Wrote paper_figure.png")
