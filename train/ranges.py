"""Ranges of scenarios and of sites, as a recipe writes them."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from irs_torch import Problem, Scenario
from irs_torch.common.checks import check_choice
from irs_torch.io.site_files import deployment_from, load_deployment
from irs_torch.io.sources import sizes_of_draws
from irs_torch.layers.precoder_layer import check_one_antenna_each
from irs_torch.model.fields import DIRECT_LINKS, FIELDS, POWERS
from irs_torch.model.problem import with_tensors
from irs_torch.model.site.settings import with_settings
from irs_torch.model.typed_values import WORDS, kind_of, parse_value

Value = int | float | str
Spans = dict[str, Value | list[Value] | dict[str, Any]]

_SIZES = ("antennas", "elements", "eve_antennas", "users", "eves", "bob_antennas")
_FIXED = ("leakage", "fairness", "weights")
_DRAWS_PER_SCENARIO = 4


class ScenarioRange:
    """A range of scenarios, whose fields are each a value, ``[low, high]``, or else the paper's.

    Sizes and powers are log-uniform and other fields uniform. Powers carry a unit. The extra
    field `blocked` is the chance that a direct link is missing. `leakage`, `fairness` and
    `weights` have no range.
    """

    def __init__(self, spans: Spans) -> None:
        names = [field.name for field in dataclasses.fields(Scenario)]
        for name in spans:
            check_choice("a key of data.scenarios", name, [*names, "blocked"])
        self.fixed = {name: _fixed(name, x) for name, x in spans.items() if name in _FIXED}
        self.spans = {name: _span(name, x) for name, x in spans.items() if name not in _FIXED}
        self.blocked = self.spans.pop("blocked", (0.0, 0.0))
        for end in (0, 1):
            extreme: dict[str, Any] = {name: span[end] for name, span in self.spans.items()}
            check_one_antenna_each(Scenario(**extreme, **self.fixed).sample(0), "training")

    def draw(self, count: int, generator: np.random.Generator) -> Problem:
        """Draw a batch with the same sizes throughout, and a new geometry every few samples."""
        sizes = {name: _pick(name, self.spans, generator) for name in _SIZES if name in self.spans}
        parts = []
        for first in range(0, count, _DRAWS_PER_SCENARIO):
            others = {
                name: _pick(name, self.spans, generator) for name in self.spans if name not in sizes
            }
            scenario = Scenario(**sizes, **others, **self.fixed)  # type: ignore[arg-type]
            size = min(_DRAWS_PER_SCENARIO, count - first)
            parts.append(scenario.sample(size, seed=int(generator.integers(2**63)))[:])
        fields = {name: torch.cat([getattr(part, name) for part in parts]) for name in FIELDS}
        chance = generator.uniform(*self.blocked)
        for name in DIRECT_LINKS:
            fields[name][torch.from_numpy(generator.random(count) < chance)] = 0
        return with_tensors(parts[0], fields.values())


class SiteRange:
    """A range of sites: one site, and dotted names with a value or ``[low, high]`` that change it.

    The key `site` gives a file, or what one would hold.
    """

    def __init__(self, spans: Spans) -> None:
        site = spans["site"]
        self.site = deployment_from(site) if isinstance(site, dict) else load_deployment(str(site))
        if spans.get("noise_eve", "") is None:  # hers follows Bob's
            self.site = with_settings(self.site, {"noise_eve": None})
            spans = {name: span for name, span in spans.items() if name != "noise_eve"}
        fixed = {name: _fixed(name, x) for name, x in spans.items() if name in _FIXED}
        self.site = with_settings(self.site, fixed)
        self.spans = {
            name: _span(name, x) for name, x in spans.items() if name not in ("site", *_FIXED)
        }
        for end in (0, 1):
            extreme = with_settings(self.site, {name: x[end] for name, x in self.spans.items()})
            sizes_of_draws(extreme)
            check_one_antenna_each(extreme.sample(0), "training")

    def draw(self, count: int, generator: np.random.Generator) -> Problem:
        """Pick one value for each setting, and draw the whole batch from that site."""
        changes = {name: _pick(name, self.spans, generator) for name in self.spans}
        return with_settings(self.site, changes).sample(count, int(generator.integers(2**63)))[:]


class ErrorRange:
    """An NMSE, or ``[low, high]`` for one that is uniform in decibels, or from 0 linearly."""

    def __init__(self, name: str, span: Value | list[Value] | None) -> None:
        self.low, self.high = _span(name, span or 0, section="data")
        self.name = name

    def __str__(self) -> str:
        ends = dict.fromkeys(f"{end:.3g}" for end in (self.low, self.high))
        return f"{self.name} {' to '.join(ends)}"

    def draw(self, count: int, generator: np.random.Generator) -> float | torch.Tensor:
        """Return the one value, or one for each of `count` samples."""
        if self.low == self.high:
            return self.low
        shares = torch.from_numpy(generator.random(count))
        return self.low * (self.high / self.low) ** shares if self.low else self.high * shares


def range_of(spans: Spans) -> ScenarioRange | SiteRange:
    return SiteRange(spans) if "site" in spans else ScenarioRange(spans)


def _pick(
    name: str, spans: dict[str, tuple[float, float]], generator: np.random.Generator
) -> float:
    """Draw a value from the span of `name`: log-uniform for sizes and powers, and else uniform."""
    low, high = spans[name]
    is_size = name in _SIZES or kind_of(name) in ("array", "count")
    if is_size and low == 0:  # 0 Eves has no logarithm, so this span is uniform
        return int(generator.integers(0, int(high), endpoint=True))
    if is_size:
        return min(high, int(math.exp(generator.uniform(math.log(low), math.log(high + 1)))))
    if name in POWERS:
        return math.exp(generator.uniform(math.log(low), math.log(high)))
    return generator.uniform(low, high)


def _fixed(name: str, value: Any) -> Any:
    """Parse the value of a setting that has no range, such as `weights`."""
    text = ",".join(map(str, value)) if name == "weights" and isinstance(value, list) else value
    try:
        return parse_value(name, str(text))
    except ValueError as error:
        raise ValueError(f"in data.scenarios: {error}") from None


def _span(name: str, span: Any, section: str = "data.scenarios") -> tuple[float, float]:
    """Parse one value or ``[low, high]`` into the two ends of a range."""
    label = f"{section}: {name}"
    ends = span if isinstance(span, list) else [span, span]
    if len(ends) != 2:
        raise ValueError(f"{label} must be one value or [low, high], got {span}")
    if kind_of(name) in WORDS:
        raise ValueError(f"{label} is no number, so it has no range; leave it out")
    try:
        low, high = (parse_value(name, str(end)) for end in ends)
    except ValueError as error:
        raise ValueError(f"in {section}: {error}") from None
    if low > high:
        raise ValueError(f"{label} must be [low, high] in that order, got {span}")
    return low, high
