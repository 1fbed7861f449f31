"""Secrecy rate maximisation with an intelligent reflecting surface, after Shen et al. (2019)."""

from .estimation import estimate_channels
from .init.network import WarmStartNet
from .layers.beamformer import Beam, BeamformerLayer
from .layers.phase import PhaseLayer
from .problem import Problem
from .rate import secrecy_rate
from .scenario import Scenario
from .solution import Solution, Status
from .solvers.solve import solve
from .solvers.unrolled import UnrolledSolver
from .units import dbm_to_watts, dbw_to_watts, parse_power, watts_to_dbm, watts_to_dbw
from .version import VERSION as __version__
