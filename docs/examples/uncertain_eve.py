"""Design against an eavesdropper whose channel is known only roughly."""

import irs_torch as irs

NMSE = 0.1  # the estimate of Eve's links has -10 dB of error
estimate = irs.Scenario(eve_antennas=2, power=irs.dbw_to_watts(35)).sample(8, seed=0)
possible_eves = irs.uncertain_eve(estimate, NMSE, draws=64, seed=0)
solutions = {
    "trust the estimate": irs.solve(estimate, "quasi-newton"),
    "hedge": irs.solve(possible_eves, "joint"),
    "hedge and jam": irs.solve(possible_eves, "joint", artificial_noise=True),
}

# A solution flatters itself on the Eves that it was made for, so score it on others.
other_eves = irs.uncertain_eve(estimate, NMSE, draws=1024, seed=1)
print(f"{'bit/s/Hz':20}{'promised':>9}{'achieved':>9}")
achieved = {}
for name, solution in solutions.items():
    achieved[name] = solution.rate_on(other_eves)
    print(f"{name:20}{solution.rate.mean():9.2f}{achieved[name].mean():9.2f}")
