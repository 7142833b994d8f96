"""Competitive market equilibria in JAX: certified, batched and differentiable."""

from ._adjoints import Implicit, Unrolled
from ._certificate import Certificate, certify
from ._equilibrium import Equilibrium
from ._graphs.network import Network
from ._markets import ExchangeMarket, FisherMarket, Market
from ._numerics.tables import SparseMatrix
from ._solve import ConvergenceError, solve
from ._solvers.auto import Auto
from ._solvers.base import Status
from ._solvers.interior import InteriorPoint
from ._solvers.newton import Newton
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

__version__ = "0.1.0"
