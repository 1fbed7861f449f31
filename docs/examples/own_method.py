"""Put a method of your own beside ours. From this folder, the commands take it too:

irs-torch compare --methods own_method:aligned,quasi-newton,random
"""

import irs_torch as irs


def aligned(problem):
    """Bring each element's path to Bob in phase with his direct one, under the matched beam."""
    arriving = (problem.h_ai @ problem.h_ab.mH)[..., 0]
    return (problem.h_ib[:, 0] * arriving).conj().sgn()  # phases alone get their best beam


if __name__ == "__main__":
    problem = irs.Scenario().sample(200, seed=0)
    methods = {"random": "random", "aligned": aligned, "quasi-newton": "quasi-newton"}
    rates = {name: irs.solve(problem, method, seed=0).rate for name, method in methods.items()}
    for name, rate in rates.items():
        print(f"{name:14}{rate.mean():6.2f} bit/s/Hz")
