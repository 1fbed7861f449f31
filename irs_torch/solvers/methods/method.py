"""What every method of `solve` answers for itself."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from ...model.problem import Problem
from ...model.receivers import Receivers
from ...model.solution import Solution
from ..shared.backends import Backend, choose_backend
from ..shared.options import Options


class Method(ABC):
    """A way to solve problems, with its backends and the options that it takes."""

    @property
    @abstractmethod
    def backends(self) -> Mapping[str, Backend]:
        """Its backends by name."""

    @property
    @abstractmethod
    def takes(self) -> Collection[str]:
        """The options that have an effect on it, on some backend."""

    @abstractmethod
    def covers(self, receivers: Receivers) -> bool: ...

    @abstractmethod
    def solve(self, problem: Problem, options: Options, backend: str) -> Solution:
        """Return the solution, whose `rate_on` gives the method's score on other channels too."""

    def variant_for(self, receivers: Receivers, options: Options) -> "Method":
        return self

    def backend_for(self, name: str, problem: Problem, options: Options) -> str:
        """Return the backend that suits a problem. Errors cite the method by `name`."""
        return choose_backend(name, self.backends, problem, options)

    def backends_to_compare(self, chosen: str) -> list[str]:
        """Return the backends that `compare` runs, when "auto" has `chosen` one."""
        return [chosen]


class Family(Protocol):
    """A method, or several that go by one name."""

    def variant_for(self, receivers: Receivers, options: Options) -> Method: ...


class Either(NamedTuple):
    """A quick method where that will do, and else a general one."""

    quick: Method
    general: Method

    def variant_for(self, receivers: Receivers, options: Options) -> Method:
        will_do = self.quick.covers(receivers) and not options.artificial_noise
        return self.quick if will_do else self.general
