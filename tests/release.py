"""What a release promises, described so that a later one can be compared with it."""

import dataclasses
import enum
import inspect
import pkgutil

import torch
import typer
from irs_torch.train.data import ChannelData

import irs_torch as irs
from irs_torch.cli.main import app


def parameters_of(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def public_interface():
    """Each exported name, and each public member of a class, with its parameters or value."""
    found = {}
    for name in irs.__all__:
        thing = getattr(irs, name)
        if isinstance(thing, enum.EnumType):
            found |= {f"{name}.{each.name}": each.value for each in thing}
            continue
        found[name] = parameters_of(thing)
        for member in vars(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") or member in ("__call__", "__getitem__", "__len__"):
                value = getattr(thing, member)
                found[f"{name}.{member}"] = parameters_of(value) if callable(value) else None
    return found


def assert_calls_bind(released):
    today = public_interface()
    for name, before in released.items():
        if not isinstance(before, list):
            assert today[name] == before, name
            continue
        positional = [each for each in before if "POSITIONAL" in each[1]]
        assert today[name][: len(positional)] == positional, name
        assert all(each in today[name] for each in before), name
        assert all(default is not None for *_, default in today[name][len(before) :]), name


def assert_same_draws(today, path):
    for name, before in torch.load(path, weights_only=True).items():
        rounding = 8 * torch.finfo(before.dtype).eps
        torch.testing.assert_close(today[name], before, rtol=rounding, atol=0, msg=name)


def saved_objects(path):
    """Loading needs each class that the file names to be importable where it was."""
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    with torch.serialization.safe_globals([(pkgutil.resolve_name(name), name) for name in names]):
        return torch.load(path, weights_only=True)


def command_flags():
    """Each spelling of each command's options, with its default."""
    return {
        f"{name} {flag}": str(parameter.default)
        for name, command in typer.main.get_command(app).commands.items()
        for parameter in command.params
        for flag in (*parameter.opts, *parameter.secondary_opts)
    }


def seeded_draws(channel_file):
    sizes = {"antennas": 2, "elements": 3, "eve_antennas": 2}
    plain = irs.Scenario(**sizes).sample(3, seed=7, dtype=torch.complex128)
    ranges = [{"elements": [2, 4], "bob_x": [40, 50], "power": ["0dBW", "9dBW"], "blocked": 0.5}]
    drawn = ChannelData(ranges, batch_size=5, validation_batches=1, seed=3)
    split = ChannelData(files=[str(channel_file)], held_out=0.4, seed=3)
    problems = {
        "rayleigh": plain,
        "single": irs.Scenario(**sizes).sample(3, seed=2**40),
        "late": irs.Scenario(**sizes).sample(3, seed=7, first=5460),
        "rician": irs.Scenario(**sizes, rician_factor=3, bob_x=20).sample(2, seed=1),
        "estimate": irs.estimate_channels(plain, 0.1, seed=4, first=2),
        "training": drawn.batch(rank=1, step=2),
        "validation": drawn.validation()[0],
        "held out": split.validation()[0],
    }
    draws = {
        f"{name} {field.name}": getattr(problem, field.name).contiguous()
        for name, problem in problems.items()
        for field in dataclasses.fields(problem)[:8]
    }
    return draws | {
        "random": irs.solve(plain, "random", seed=5, first=9, starts=2).theta,
        "init": irs.solve(plain, init="random", seed=5, max_iterations=0).theta,
        "starts": irs.solve(plain, starts=9, seed=5, max_iterations=0).theta,
        "unrolled": irs.UnrolledSolver(0, "random", seed=6)(plain).theta,
    }


def seeded_wider_draws():
    sizes = {"antennas": 2, "elements": 3, "eve_antennas": 2, "bob_antennas": 2}
    wide = irs.Scenario(**sizes, eves=3, leakage="mean").sample(3, seed=7, dtype=torch.complex128)
    problems = {
        "rayleigh": wide,
        "late": irs.Scenario(**sizes, eves=2).sample(3, seed=2**40, first=2730),
        "rician": irs.Scenario(**sizes, eves=2, rician_factor=3, bob_x=20).sample(2, seed=1),
        "no Eve": irs.Scenario(**sizes, eves=0).sample(2, seed=1),
        # Enough entries for release 2 to draw them in a kernel.
        "large": irs.Scenario(elements=64).sample(2048, seed=3)[::700],
        "estimate": irs.estimate_channels(wide, 0.1, seed=4, first=2),
        "uncertain": irs.uncertain_eve(wide, 0.1, draws=2, seed=4, first=2),
    }
    draws = {
        f"{name} {field.name}": getattr(problem, field.name).contiguous().clone()
        for name, problem in problems.items()
        for field in dataclasses.fields(problem)[:8]
    }
    return draws | {
        "random": irs.solve(wide, "random", seed=5, first=9).theta,
        "discrete": irs.solve(wide, "random", seed=5, phase_bits=2).theta,
        "init": irs.solve(wide, "joint", init="random", seed=5, max_iterations=0).theta,
    }


WIDER_SWEEP = (
    "sweep --vary eve_nmse=0,-10dB --count 6 -L 4 -K 2 --methods joint,joint+an,no-irs "
    "--eve-draws 4 --outage-rate 3 --tol 1e-7"
)
WIDER_RUN = "solve --count 5 -L 4 -K 2 --eves 2 --method joint --artificial-noise --chunk-size 2"


def square():
    """A site with every kind of part."""
    return irs.Deployment(
        frequency=3.5e9,
        power=1.0,
        noise_bob=1e-12,
        noise_eve=2e-12,
        alice=irs.Node((0, 0, 10), (1, 2)),
        surfaces=[
            irs.Node((50, 5, 3), (2, 2), 0.25, (0, -1, 0)),
            irs.Node((46, 0, 12), (1, 2), facing=(0, 0, -1)),
        ],
        bobs=[irs.Node((48, 0, 1.5), radius=3), irs.Node((55, -2, 1.5))],
        eves=[irs.Node((42, -1, 1), (1, 2), radius=1)],
        h_ai=irs.Propagation(2.2, 10, correlated=True),
        h_ib=irs.Propagation(2, float("inf"), -30),
        h_ab=irs.Propagation(4),
        h_ae=None,
        fairness="min",
        weights=[1, 2],
    )


def seeded_draws_of_sites_and_users(site_file):
    users = irs.Scenario(antennas=2, elements=3, users=3, eves=2, weights=(1, 2, 3))
    plain = users.sample(3, seed=7, dtype=torch.complex128)
    ranges = [{"site": str(site_file), "surfaces.0.array.1": [1, 4], "power": ["1W", "9W"]}]
    drawn = ChannelData(ranges, batch_size=2, validation_batches=1, seed=3)
    problems = {
        "users": plain,
        "late": dataclasses.replace(users, rician_factor=3).sample(3, seed=2**40, first=3639),
        "estimate": irs.estimate_channels(plain, 0.1, seed=4, first=2),
        "site": square().sample(3, seed=7),
        "late site": square().sample(3, seed=2**40, first=255),
        "site's file": irs.load_deployment(site_file).sample(2, seed=1),
        "training": drawn.batch(rank=1, step=2),
        "validation": drawn.validation()[0],
    }
    draws = {
        f"{name} {field.name}": getattr(problem, field.name).contiguous().clone()
        for name, problem in problems.items()
        for field in dataclasses.fields(problem)[:8]
    }
    positions = square().positions(3, seed=7, first=1)._asdict()
    return draws | positions | {"random": irs.solve(plain, "random", seed=5, first=9).theta}


SITE_SWEEP = (
    "sweep site.yaml --vary surfaces.0.array=1,2 --count 6 --methods quasi-newton,no-irs --tol 1e-7"
)
USERS_RUN = "solve --count 5 -L 4 --users 2 --method no-irs --chunk-size 2"


def problems_for_several_users():
    """One for each rule that the layers follow."""
    sizes = {"antennas": 3, "elements": 6, "bob_x": 48, "power": 300.0}
    scenarios = {
        "sum": irs.Scenario(**sizes, users=3),
        "min": irs.Scenario(**sizes, users=2, fairness="min", weights=(1, 2)),
        "crowded": irs.Scenario(**sizes, users=5, noise_bob=(1e-8,) * 4 + (4e-8,), noise_eve=1e-8),
        "Eves": irs.Scenario(**sizes, eves=2, eve_antennas=2),
    }
    return {
        name: scenario.sample(3, seed=7, dtype=torch.complex128)
        for name, scenario in scenarios.items()
    }


def seeded_draws_with_unlike_noise():
    site = dataclasses.replace(square(), noise_bob=(1e-12, 3e-12))
    problems = {"crowded": problems_for_several_users()["crowded"], "site": site.sample(2, seed=3)}
    return {
        f"{name} {field.name}": getattr(problem, field.name).contiguous().clone()
        for name, problem in problems.items()
        for field in dataclasses.fields(problem)[:8]
    }
