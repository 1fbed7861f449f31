"""Who listens: all that describes a problem beyond its tensors."""

from functools import partial
from typing import Annotated, Any, NamedTuple

from ..common.checks import check_choice, check_integer
from ..common.options import Option, options_of

LEAKAGES = ("worst", "mean")


class Receivers(NamedTuple):
    """The defaults are the paper's model. Files, commands and results take their options from here.

    Outside a `Problem`, `eves` may be 0. Inside one, no Eve is one whose links are blocked.
    """

    bob_antennas: Annotated[
        int, Option(partial(check_integer, low=1), "Bob's antennas (1).", "-K")
    ] = 1
    eves: Annotated[
        int, Option(check_integer, "Eves who do not cooperate (1), of -M antennas each. 0 is none.")
    ] = 1
    leakage: Annotated[
        str,
        Option(
            partial(check_choice, choices=LEAKAGES),
            "Which Eve counts: worst (the default) or mean.",
        ),
    ] = "worst"

    @staticmethod
    def of(owner: Any) -> "Receivers":
        """Those of a problem or a scenario."""
        return Receivers(*[getattr(owner, name) for name in RECEIVER_OPTIONS])

    @property
    def bob_rows(self) -> int:
        return self.bob_antennas

    @property
    def is_papers(self) -> bool:
        return self.bob_rows == 1 and self.eves <= 1

    def for_a_problem(self) -> dict[str, Any]:
        return self._replace(eves=max(self.eves, 1))._asdict()

    def changes(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        defaults = self._field_defaults
        return {name: value for name, value in self._asdict().items() if value != defaults[name]}

    def describe(self, eve_rows: int) -> str:
        """For a summary. K is Bob's antennas, and M each Eve's."""
        bob = f"K={self.bob_antennas}, " if self.bob_antennas > 1 else ""
        if self.eves <= 1:
            return bob + (f"M={eve_rows}" if self.eves else "no Eve")
        each = eve_rows // self.eves
        return f"{bob}M={each} at each of {self.eves} Eves, {self.leakage} counted"


RECEIVER_OPTIONS = options_of(Receivers)
PAPERS_RECEIVERS = Receivers()
