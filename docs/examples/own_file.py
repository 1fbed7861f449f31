"""Solve the channels of a MATLAB file that has its own names and conventions."""

import numpy as np
import scipy.io

import irs_torch as irs

# A stand-in for your file. The draws are its last axis, and each user's link is a column h that
# acts as hᴴ. Bob is the first user, and the others are Eve's three antennas.
draws = irs.Scenario(eve_antennas=3).sample(20, seed=0).to("cpu")
users = np.concatenate([draws.h_ib.numpy(), draws.h_ie.numpy()], axis=1).T.conj()
scipy.io.savemat("stand_in.mat", {"G": np.moveaxis(draws.h_ai.numpy(), 0, -1), "H": users})

# Each link is VARIABLE[INDEX]:AXES[:conj], where B is the axis of the draws. None is blocked.
links = {
    "h_ai": "G:LNB",
    "h_ib": "H[:,0]:LB:conj",
    "h_ie": "H[:,1:]:LMB:conj",
    "h_ab": None,
    "h_ae": None,
}
problem = irs.load_problem("stand_in.mat", links=links, power="15 dBW", noise_bob="-45 dBm")
print(problem)

print(f"{'Method':14}{'bit/s/Hz':>9}")
for method in ("random", "alternating", "quasi-newton"):
    print(f"{method:14}{irs.solve(problem, method, seed=0).rate.mean():9.3f}")
print(f"{'upper bound':14}{irs.upper_bound(problem).mean():9.3f}")
