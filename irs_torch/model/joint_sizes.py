"""The sizes of a joint solve, as plain integers that a kernel can take too."""

from typing import NamedTuple

from .problem import Problem


class JointSizes(NamedTuple):
    antennas: int
    elements: int
    users: int
    bob_antennas: int
    eves: int
    eve_antennas: int
    streams: int  # of each user
    columns: int  # of [V, Z]
    worst: int  # 1 if the worst of several Eves counts
    least: int  # 1 if the least of several users' rates counts
    length: int  # of a gradient
    rank: int  # the rows of the curvature model's Jacobian

    @staticmethod
    def of(problem: Problem, streams: int, artificial_noise: bool) -> "JointSizes":
        users, eves, antennas = problem.users, problem.eves, problem.antennas
        columns = users * streams + (antennas if artificial_noise else 0)
        worst = int(problem.leakage == "worst" and eves > 1)
        least = int(problem.fairness == "min" and users > 1)
        leaked = eves * problem.eve_antennas * streams
        interfering = problem.bob_antennas * (columns - streams)
        return JointSizes(
            antennas=antennas,
            elements=problem.elements,
            users=users,
            bob_antennas=problem.bob_antennas,
            eves=eves,
            eve_antennas=problem.eve_antennas,
            streams=streams,
            columns=columns,
            worst=worst,
            least=least,
            length=2 * antennas * columns + 1 + problem.elements,
            rank=users * (2 * (leaked + interfering) + worst * eves + least),
        )
