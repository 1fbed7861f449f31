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
    rows: int  # of H: all the users' antennas, and then all the Eves'
    streams: int  # of each user
    columns: int  # of [V, Z]
    worst: int  # 1 if the worst of several Eves counts
    least: int  # 1 if the least of several users' rates counts
    parameters: int  # the real numbers that give the beams, as in `BeamParameters`

    @property
    def must_choose(self) -> bool:
        """Whether there are more streams than Alice has antennas, and she may leave some out."""
        return self.users * self.streams > self.antennas and not self.least

    @staticmethod
    def of(problem: Problem, streams: int, artificial_noise: bool = False) -> "JointSizes":
        """Return the sizes for solving `problem` with this many streams for each user.

        Artificial noise that no Eve receives is wasted, so it has at most a column for each Eve
        antenna.
        """
        eve_rows = problem.h_ie.shape[-2]
        rows = problem.h_ib.shape[-2] + eve_rows
        columns = problem.users * streams
        if artificial_noise:
            columns += min(problem.antennas, eve_rows)
        return JointSizes(
            antennas=problem.antennas,
            elements=problem.elements,
            users=problem.users,
            bob_antennas=problem.bob_antennas,
            eves=problem.eves,
            eve_antennas=problem.eve_antennas,
            rows=rows,
            streams=streams,
            columns=columns,
            worst=int(problem.leakage == "worst" and problem.eves > 1),
            least=int(problem.fairness == "min" and problem.users > 1),
            parameters=rows + columns + 1 + 2 * rows * columns,
        )
