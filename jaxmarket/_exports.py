"""The names that `jaxmarket` offers."""

from . import measures
from ._adjoints import Implicit, Unrolled
from ._analysis.constraints import Bounds, Constraint, FixedTotal, Positive
from ._analysis.design import Design, History, design
from ._analysis.dynamics import Found, Search, Trajectory, find_equilibria, price_dynamics
from ._analysis.rounding import round_allocation
from ._analysis.sensitivity import Sensitivities, sensitivities
from ._analysis.theory import ProgramCheck, QuahCheck, check_program, check_quah
from ._batch import shard_traders, solve_batch
from ._certificate import Certificate, certify
from ._equilibrium import Equilibrium
from ._graphs.network import Network
from ._markets import ExchangeMarket, FisherMarket, Market, NashBargaining, ProductionEconomy
from ._numerics.tables import SparseMatrix
from ._producers.activities import Activities
from ._producers.sectors import Sectors
from ._solve import ConvergenceError, solve
from ._solvers.auto import Auto
from ._solvers.base import Status
from ._solvers.ellipsoid import Ellipsoid
from ._solvers.first_order import PriceUpdates, ProportionalResponse
from ._solvers.interior import InteriorPoint
from ._solvers.newton import Newton
from ._solvers.smoothed import Smoothed
from ._solvers.stepwise import Solver
from ._solvers.tatonnement import GuaranteeWarning, Tatonnement
from ._solvers.trace import Trace
from ._utilities.base import Utility
from ._utilities.ces import CES, CobbDouglas
from ._utilities.concave import Concave
from ._utilities.flow import Flow
from ._utilities.leontief import Leontief, Routes
from ._utilities.linear import Linear
from ._utilities.nested import NestedCES
from ._utilities.quasilinear import QuasiLinear
from ._utilities.resources import ResourceAllocation
from ._utilities.separable import SeparableLog, SeparablePower
from ._utilities.steiner import SteinerTree
from ._version import __version__

__all__ = [
    "CES",
    "Activities",
    "Auto",
    "Bounds",
    "Certificate",
    "CobbDouglas",
    "Concave",
    "Constraint",
    "ConvergenceError",
    "Design",
    "Ellipsoid",
    "Equilibrium",
    "ExchangeMarket",
    "FisherMarket",
    "FixedTotal",
    "Flow",
    "Found",
    "GuaranteeWarning",
    "History",
    "Implicit",
    "InteriorPoint",
    "Leontief",
    "Linear",
    "Market",
    "NashBargaining",
    "NestedCES",
    "Network",
    "Newton",
    "Positive",
    "PriceUpdates",
    "ProductionEconomy",
    "ProgramCheck",
    "ProportionalResponse",
    "QuahCheck",
    "QuasiLinear",
    "ResourceAllocation",
    "Routes",
    "Search",
    "Sectors",
    "Sensitivities",
    "SeparableLog",
    "SeparablePower",
    "Smoothed",
    "Solver",
    "SparseMatrix",
    "Status",
    "SteinerTree",
    "Tatonnement",
    "Trace",
    "Trajectory",
    "Unrolled",
    "Utility",
    "__version__",
    "certify",
    "check_program",
    "check_quah",
    "design",
    "find_equilibria",
    "measures",
    "price_dynamics",
    "round_allocation",
    "sensitivities",
    "shard_traders",
    "solve",
    "solve_batch",
]
