"""Options that several commands take."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import torch
from typer import Argument, Option

from ..common.checks import check_choice, check_device, check_integer
from ..common.options import options_of
from ..io.opening import open_files
from ..io.site_files import is_site, load_deployment
from ..io.sources import DrawnSource, Source
from ..model.fields import POWERS
from ..model.noise import Levels, as_argument
from ..model.problem import Problem
from ..model.receivers import RECEIVER_OPTIONS, Receivers
from ..model.scenario import Scenario
from ..model.site.deployment import Deployment
from ..model.site.settings import given_noise, with_settings
from ..model.typed_values import parse_value
from ..model.units import parse_levels
from ..runs.solver import Solver
from ..solvers.methods.table import PAPER
from ..solvers.shared.options import Options
from .fields import SCENARIO_FIELDS, split_assignment

DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}
_ALSO_OF_A_SITE = ("leakage", "fairness", "weights")


def _in_panel(panel: str) -> Any:
    """Return a function that makes typer options, listed in this panel of the help."""
    return lambda help, *names, **more: Option(*names, help=help, rich_help_panel=panel, **more)


_channel, _scenario, _solver, _run = map(
    _in_panel, ("Channels", "Drawn channels", "Solver", "Running")
)

Links = Annotated[
    list[str] | None,
    _channel(
        "NAME=VARIABLE[INDEX]:AXES[:conj] says which variable of a file is which link. NAME is "
        "h_ai (Alice to the surface), h_ib or h_ie (the surface to Bob or Eve), h_ab or h_ae "
        "(Alice to Bob or Eve), cascade_bob or cascade_eve. AXES has a letter for each axis: B "
        "(batch, also several), N, L, M, K, U (users), E (Eves), S (surfaces) or C (real and "
        "imaginary part). For example, "
        '--link h_ai=G:LNB --link "h_ib=H[:,0]:LB:conj" --link h_ab=none, where none is a blocked '
        "link. :imag=VARIABLE and :times=AMPLITUDE may follow. Variables stack, as in "
        "h_ib=u1,u2:UL, and noise_bob=VARIABLE:U gives each user a noise power.",
        "--link",
    ),
]
Power = Annotated[str | None, _channel("Transmit power with a unit: 15dBW, 30dBm, 1W, 100mW.")]
Noise = Annotated[
    str | None,
    _channel("Noise power at Bob and Eve, such as -90dBm, or a list of each user's."),
]
NoiseEve = Annotated[str | None, _channel("Eve's noise power, if it differs from Bob's.")]
Seed = Annotated[int, _channel("Seed of the draws, random phases and estimation errors.")]
Nmse = Annotated[
    str | None,
    Option(help="Work on estimates with this error, linear or as -20dB, and score on the truth."),
]
EveNmse = Annotated[str | None, Option(help="The same, with error in Eve's links alone.")]
Device = Annotated[str, _run("Where to compute: cpu, cuda or cuda:N.")]
Backend = Annotated[str, _run("auto (numba on the CPU, triton on CUDA), torch, numba or triton.")]
Methods = Annotated[
    str,
    _solver(
        "Some of the methods below or upper-bound, separated by commas. LABEL= before one names it "
        "in tables and plots, and +an after one adds artificial noise."
    ),
]
Method = Annotated[
    str,
    _solver("One of the methods below. It is joint where the default does not apply."),
]
ChunkSize = Annotated[
    int | None, _run("Channels at a time. By default, ten seconds' work that fits in memory.")
]
Resume = Annotated[bool, _run("Go on with an interrupted run into the same output.", "--resume")]


def _flags(declared: Any, panel: str, left_out: Collection[str] = (), unset: bool = False) -> Any:
    """Return a dataclass with a flag for each option that the `NamedTuple` `declared` has.

    With `unset`, every default is None.
    """
    fields = []
    for name, option in options_of(declared).items():
        names = filter(None, ["--" + name.replace("_", "-"), option.short_flag])
        kind = option.typed_as or declared.__annotations__[name].__origin__
        flag: Any = Annotated[kind | None if unset else kind, _in_panel(panel)(option.help, *names)]
        if name not in left_out:
            fields.append((name, flag, None if unset else declared._field_defaults[name]))
    return dataclasses.make_dataclass(declared.__name__, fields, frozen=True)


_ReceiverFlags = _flags(Receivers, "Channels", unset=True)


@dataclass(frozen=True)
class DrawOptions(_ReceiverFlags):  # type: ignore[misc, valid-type]
    """The options that say which channels to draw from a scenario or a site."""

    count: Annotated[int | None, _channel("How many channels to use.")] = None
    power: Power = None
    noise: Noise = None
    noise_eve: NoiseEve = None
    seed: Seed = 0
    dtype: Annotated[
        str | None, _channel("complex64 or complex128. Draws are complex64 by default.")
    ] = None
    antennas: Annotated[int | None, _scenario("Alice's antennas (4).", "--antennas", "-N")] = None
    elements: Annotated[int | None, _scenario("Reflecting elements (32).", "--elements", "-L")] = (
        None
    )
    eve_antennas: Annotated[
        int | None, _scenario("Eve's antennas (1).", "--eve-antennas", "-M")
    ] = None
    bob_x: Annotated[float | None, _scenario("Bob's position in metres (50).")] = None
    eve_x: Annotated[float | None, _scenario("Eve's position in metres (44).")] = None
    rician_factor: Annotated[
        str | None, _scenario("Line of sight over scatter, linear or as 10dB (0).")
    ] = None
    settings: Annotated[
        list[str] | None,
        _scenario(
            "FIELD=VALUE for any other Scenario field, or a site's dotted name. Repeatable.",
            "--set",
        ),
    ] = None

    def powers(self) -> dict[str, Levels]:
        """Return the powers that were given, in watts, by their names in `Problem`."""
        given = {
            "power": ("--power", self.power),
            "noise_bob": ("--noise", self.noise),
            "noise_eve": ("--noise-eve", self.noise_eve),
        }
        return {
            name: parse_levels(text, option)
            for name, (option, text) in given.items()
            if text is not None
        }

    def scenario_fields(self, of_site: bool = False) -> dict[str, Any]:
        """Return the parsed settings that `--set` and the flags give, but for the powers' flags.

        With `of_site`, `--set` takes dotted names, and flags that fit only a scenario are refused.
        """
        given = {name: value for name, value in vars(self).items() if value is not None}
        pairs = [(k, str(x)) for k, x in given.items() if k in SCENARIO_FIELDS and k not in POWERS]
        if of_site and (unfit := [name for name, _ in pairs if name not in _ALSO_OF_A_SITE]):
            raise ValueError(
                f"--{unfit[0].replace('_', '-')} describes the paper's scenario, but a site is "
                "given; change that by a dotted name, as in --set alice.array.1=8"
            )
        names = None if of_site else SCENARIO_FIELDS
        pairs += [split_assignment("--set", text, names) for text in self.settings or ()]
        seen = [*self.powers(), *(name for name, _ in pairs)]
        if twice := [name for name in seen if seen.count(name) > 1]:
            raise ValueError(f"{twice[0]} is given twice; keep one")
        return {name: parse_value(name, text) for name, text in pairs}

    def torch_dtype(self) -> torch.dtype | None:
        return None if self.dtype is None else DTYPES[check_choice("--dtype", self.dtype, DTYPES)]

    def drawn(
        self, default_count: int, site: Path | None = None, varied: Collection[str] = ()
    ) -> DrawnSource:
        """Return a source of draws from `site` or the paper's scenario, with the options applied.

        `varied` names the powers that the command sweeps.
        """
        count = check_integer("--count", default_count if self.count is None else self.count, 1)
        fields = self.scenario_fields(site is not None)
        drawn: Scenario | Deployment
        if site is None:
            fields |= self.powers()
            drawn = Scenario(**fields)
        else:
            drawn = load_deployment(site)
            # Eve's noise is about to be set anyway, if it is varied or among the fields.
            own = "noise_eve" in (*fields, *varied)
            powers = self.powers() if own else given_noise(drawn, self.powers())
            drawn = with_settings(drawn, powers | fields)
        return DrawnSource(drawn, count, self.seed, self.torch_dtype() or torch.complex64)


@dataclass(frozen=True)
class ChannelOptions(DrawOptions):
    """The options that say which channels to use: those in files, or else drawn ones."""

    files: Annotated[
        list[Path] | None,
        Argument(
            help="Channel files: .mat, .npz, .npy, .h5, .pt, .safetensors or .csv. Or one "
            ".yaml file of a site to draw from. Without any, the paper's scenario is drawn.",
            show_default=False,
        ),
    ] = None
    links: Links = None

    @property
    def site(self) -> Path | None:
        """The path of the site, if the one file given is a site's, and else None."""
        if self.files and len(self.files) == 1 and is_site(self.files[0]):
            return self.files[0]
        return None

    def source(self, default_count: int, **varied: float) -> Source:
        """Open the channel files, or else return a source of draws.

        `varied` holds a first value for a power that the command sweeps.
        """
        if not self.files or self.site:
            if self.links:
                raise ValueError("--link maps a file's variables, but no file of channels is given")
            return self.drawn(default_count, self.site, varied)
        model = self.scenario_fields()
        if unfit := [name for name in model if name not in RECEIVER_OPTIONS]:
            raise ValueError(
                f"{unfit[0]} describes drawn channels, but files are given; leave it out"
            )
        powers = {name: as_argument(levels) for name, levels in self.powers().items()}
        source = open_files(self.files, self.links or (), powers, model, self.torch_dtype(), varied)
        if self.count not in (None, source.count):
            source.batch_shape = (check_integer("--count", self.count, 1, source.count),)
        return source

    def in_memory(self, default_count: int, device: str) -> tuple[Source, Problem]:
        """Return the source, and all its samples as one flat batch on `device`."""
        target, source = device_named(device), self.source(default_count)
        require_samples(source)
        source.check_fits(source.count, "take fewer with --count")
        return source, source.read(0, source.count).to(target)


SolverFlags = _flags(Options, "Solver", left_out=("history", "seed", "first"))


def solver_from(flags: Any, typed: Collection[str], method: str = PAPER, **more: Any) -> Solver:
    """Build a `Solver` from the `SolverFlags`. `typed` names the options that the user gave."""
    return Solver(method, Options(**vars(flags), **more), frozenset(typed))


def require_samples(source: Source) -> None:
    """Raise if the source holds no channels."""
    if source.count == 0:
        raise ValueError(f"{', '.join(source.settings['files'])} holds no channels; save it again")


def comma_list(text: str) -> list[str]:
    return [entry.strip() for entry in text.split(",")]


def device_named(text: str) -> torch.device:
    if (device := check_device(text)).type == "meta":
        raise ValueError("device 'meta' holds no numbers; use 'cpu' or 'cuda'")
    return device
