"""Everything that `irs_torch` exports."""

from .init.network import WarmStartNet
from .io.opening import load_problem
from .io.results import load_result
from .io.site_files import load_deployment
from .layers.alternating_layer import AlternatingLayer
from .layers.beamformer import BeamformerLayer
from .layers.gradient_layer import GradientLayer
from .layers.iterate import Iterate
from .layers.phase import PhaseLayer
from .layers.precoder_layer import PrecoderLayer
from .model.estimation import estimate_channels, uncertain_eve
from .model.loss import shortfall
from .model.noise import PerReceiver
from .model.problem import Problem
from .model.rate import effective_channels, precoded_rate, secrecy_rate, user_rates
from .model.scenario import Scenario
from .model.site.deployment import Deployment
from .model.site.parts import Node, Propagation
from .model.solution import Solution, Status
from .model.units import dbm_to_watts, dbw_to_watts, watts_to_dbm, watts_to_dbw
from .solvers.bound import upper_bound
from .solvers.maximise.optimum import Optimum, maximise
from .solvers.maximise.variables import Interval, Phasors, PowerLimited, Variable
from .solvers.solve import solve
from .solvers.unrolled.graphed import GraphedSolver
from .solvers.unrolled.solver import UnrolledSolver
from .studies.compare import compare

__all__ = [
    "AlternatingLayer",
    "BeamformerLayer",
    "Deployment",
    "GradientLayer",
    "GraphedSolver",
    "Interval",
    "Iterate",
    "Node",
    "Optimum",
    "PerReceiver",
    "PhaseLayer",
    "Phasors",
    "PowerLimited",
    "PrecoderLayer",
    "Problem",
    "Propagation",
    "Scenario",
    "Solution",
    "Status",
    "UnrolledSolver",
    "Variable",
    "WarmStartNet",
    "compare",
    "dbm_to_watts",
    "dbw_to_watts",
    "effective_channels",
    "estimate_channels",
    "load_deployment",
    "load_problem",
    "load_result",
    "maximise",
    "precoded_rate",
    "secrecy_rate",
    "shortfall",
    "solve",
    "uncertain_eve",
    "upper_bound",
    "user_rates",
    "watts_to_dbm",
    "watts_to_dbw",
]
