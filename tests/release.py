"""What a release promises, described so that a later one can be compared with it."""

import dataclasses
import enum
import inspect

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
