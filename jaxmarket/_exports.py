"""The names that `jaxmarket` offers."""

from . import measures
from ._analysis.constraints import Bounds, Constraint, FixedTotal, Positive
from ._analysis.design import Design, History, design
from ._analysis.estimation.estimate import estimate
from ._analysis.estimation.result import Estimate
from ._analysis.instruments import Adjustment, solve_for
from ._analysis.intervals import Interval, bootstrap, propagate
from ._analysis.kinks import Kinks, kinks
from ._analysis.multiplicity import Found, Search, find_equilibria
from ._analysis.rounding import round_allocation
from ._analysis.sensitivity import Sensitivities, sensitivities
from ._analysis.theory import ProgramCheck, QuahCheck, check_program, check_quah
from ._analysis.training.train import Training, train
from ._analysis.training.trainer import TrainingHistory
from ._api.batch import solve_batch
from ._api.certify import certify
from ._api.dynamics import Trajectory, price_dynamics
from ._api.equilibrium import Equilibrium
from ._api.evaluation import Evaluation, evaluate
from ._api.online import Sales, online
from ._api.sharding import shard_traders
from ._api.simulation import Simulation, simulate
from ._api.solve import ConvergenceError, ConvergenceWarning, solve
from ._api.stacking import Groups, stack
from ._api.trade import TradeEquilibrium, WelfareChange
from ._exporting import export_classes
from ._families.ces.nested_utility import NestedCES
from ._families.ces.utility import CES, CobbDouglas
from ._families.concave.separable import SeparableLog, SeparablePower
from ._families.concave.utility import Concave
from ._families.flow.network import Network
from ._families.flow.steiner import SteinerTree
from ._families.flow.utility import Flow
from ._families.leontief.utility import Leontief, Routes
from ._families.linear.quasilinear import QuasiLinear
from ._families.linear.utility import Linear
from ._families.piecewise.minimum import PiecewiseLinear
from ._families.production.activities import Activities
from ._families.production.sectors import Sectors
from ._families.recipes.utility import ResourceAllocation
from ._families.utility import Utility
from ._markets import ExchangeMarket, FisherMarket, Market, NashBargaining, ProductionEconomy, TradeEconomy
from ._markets.certificate import Certificate
from ._markets.quotas import Quotas
from ._markets.trade_conditions import TradeCertificate
from ._numerics.tables import SparseMatrix
from ._runtime.cache import use_cache
from ._solvers.adjoints import Implicit, Unrolled
from ._solvers.auto import Auto
from ._solvers.base import Status
from ._solvers.ellipsoid import Ellipsoid
from ._solvers.interior import InteriorPoint
from ._solvers.newton import Newton
from ._solvers.pacers import PACE, DualDescent, Pacer, Tally
from ._solvers.price_rules import Additive, Extragradient, Multiplicative, PriceUpdates
from ._solvers.proportional import ProportionalResponse
from ._solvers.smoothed import Smoothed
from ._solvers.stepwise import Solver
from ._solvers.tatonnement import GuaranteeWarning, Tatonnement
from ._solvers.trace import Trace
from ._version import __version__

__all__ = [
    "CES",
    "PACE",
    "Activities",
    "Additive",
    "Adjustment",
    "Auto",
    "Bounds",
    "Certificate",
    "CobbDouglas",
    "Concave",
    "Constraint",
    "ConvergenceError",
    "ConvergenceWarning",
    "Design",
    "DualDescent",
    "Ellipsoid",
    "Equilibrium",
    "Estimate",
    "Evaluation",
    "ExchangeMarket",
    "Extragradient",
    "FisherMarket",
    "FixedTotal",
    "Flow",
    "Found",
    "Groups",
    "GuaranteeWarning",
    "History",
    "Implicit",
    "InteriorPoint",
    "Interval",
    "Kinks",
    "Leontief",
    "Linear",
    "Market",
    "Multiplicative",
    "NashBargaining",
    "NestedCES",
    "Network",
    "Newton",
    "Pacer",
    "PiecewiseLinear",
    "Positive",
    "PriceUpdates",
    "ProductionEconomy",
    "ProgramCheck",
    "ProportionalResponse",
    "QuahCheck",
    "QuasiLinear",
    "Quotas",
    "ResourceAllocation",
    "Routes",
    "Sales",
    "Search",
    "Sectors",
    "Sensitivities",
    "SeparableLog",
    "SeparablePower",
    "Simulation",
    "Smoothed",
    "Solver",
    "SparseMatrix",
    "Status",
    "SteinerTree",
    "Tally",
    "Tatonnement",
    "Trace",
    "TradeCertificate",
    "TradeEconomy",
    "TradeEquilibrium",
    "Training",
    "TrainingHistory",
    "Trajectory",
    "Unrolled",
    "Utility",
    "WelfareChange",
    "__version__",
    "bootstrap",
    "certify",
    "check_program",
    "check_quah",
    "design",
    "estimate",
    "evaluate",
    "find_equilibria",
    "kinks",
    "measures",
    "online",
    "price_dynamics",
    "propagate",
    "round_allocation",
    "sensitivities",
    "shard_traders",
    "simulate",
    "solve",
    "solve_batch",
    "solve_for",
    "stack",
    "train",
    "use_cache",
]


export_classes(globals(), "jaxmarket")
