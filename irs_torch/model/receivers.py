"""Who listens: all that describes a problem beyond its tensors."""

from functools import partial
from typing import Annotated, Any, NamedTuple

from ..common.checks import check_choice, check_integer, check_number
from ..common.options import Option, checked, optional, options_of

LEAKAGES, FAIRNESSES = ("worst", "mean"), ("sum", "min")


def check_weights(name: str, value: Any) -> tuple[float, ...]:
    entries = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(entries, list | tuple) or getattr(value, "requires_grad", False):
        raise ValueError(
            f"{name} must be a list of plain numbers, one for each user, got {value!r}"
        )
    return tuple(check_number(f"each of {name}", each, positive=True) for each in entries)


_at_least_one = partial(check_integer, low=1)
_BOB_ANTENNAS = Option(_at_least_one, "Antennas at Bob, or each user (1).", "-K")
_EVES = Option(check_integer, "Eves who do not cooperate (1), of -M antennas each. 0 is none.")
_LEAKAGE = Option(
    partial(check_choice, choices=LEAKAGES), "Which Eve counts: worst (the default) or mean."
)
_USERS = Option(_at_least_one, "Users (1), of -K antennas and a message each.")
_FAIRNESS = Option(
    partial(check_choice, choices=FAIRNESSES),
    "Of the users' secrecy rates, count their sum (the default) or their min.",
)
_WEIGHTS = Option(
    optional(check_weights), "A factor for each user's rate, as in 1,2,1.", typed_as=str
)


class Receivers(NamedTuple):
    """The options that describe the users and Eves, with the paper's model as the default.

    Files, commands and results take their options from here. Outside a `Problem`, `eves` may be 0.
    Inside one, no Eve is one whose links are blocked.
    """

    bob_antennas: Annotated[int, _BOB_ANTENNAS] = 1
    eves: Annotated[int, _EVES] = 1
    leakage: Annotated[str, _LEAKAGE] = "worst"
    users: Annotated[int, _USERS] = 1
    fairness: Annotated[str, _FAIRNESS] = "sum"
    weights: Annotated[tuple[float, ...] | None, _WEIGHTS] = None

    @staticmethod
    def of(owner: Any) -> "Receivers":
        """Return the receivers of a problem or a scenario."""
        return Receivers(*[getattr(owner, name) for name in RECEIVER_OPTIONS])

    @property
    def bob_rows(self) -> int:
        """The number of rows of `h_ib` and `h_ab`: the antennas of all the users."""
        return self.users * self.bob_antennas

    @property
    def is_single_user(self) -> bool:
        """Whether it is the paper's model: one unweighted user of one antenna, at most one Eve."""
        return self.bob_rows == 1 and self.eves <= 1 and self.weights in (None, (1,))

    def checked(self) -> "Receivers":
        """Return a copy with every option checked. Raise unless any weights are one per user."""
        found = Receivers(**checked(RECEIVER_OPTIONS, self._asdict()))
        if found.weights is not None and len(found.weights) != found.users:
            raise ValueError(
                f"weights has {len(found.weights)} numbers, but users is {found.users}; give one "
                "for each user"
            )
        return found

    def for_a_problem(self) -> dict[str, Any]:
        """Return the options as keyword arguments of `Problem`, for which `eves` is at least 1."""
        return self._replace(eves=max(self.eves, 1))._asdict()

    def changes(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        defaults = self._field_defaults
        return {name: value for name, value in self._asdict().items() if value != defaults[name]}

    def describe(self, eve_rows: int) -> str:
        """Describe the receivers for a summary, where K is Bob's antennas and M each Eve's."""
        bob = f"K={self.bob_antennas}, " if self.bob_antennas > 1 else ""
        if self.users > 1:
            bob = f"{self.users} users, {self.fairness} counted, {bob}"
        if self.weights is not None:
            bob += f"weights {' '.join(f'{each:g}' for each in self.weights)}, "
        if self.eves <= 1:
            return bob + (f"M={eve_rows}" if self.eves else "no Eve")
        each = eve_rows // self.eves
        return f"{bob}M={each} at each of {self.eves} Eves, {self.leakage} counted"


RECEIVER_OPTIONS = options_of(Receivers)
SINGLE_USER = Receivers()
