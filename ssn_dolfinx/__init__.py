"""PDE-constrained optimization with nonsmooth terms, on DOLFINx and PETSc."""

from ssn_dolfinx._environment import check_dolfinx as _check_dolfinx

_check_dolfinx()

from ssn_dolfinx.discretization.sensors import Sensors
from ssn_dolfinx.fields import Trajectory
from ssn_dolfinx.io.plots import plot
from ssn_dolfinx.newton.history import Reason, Step
from ssn_dolfinx.newton.model import StateSolveError
from ssn_dolfinx.newton.options import Options
from ssn_dolfinx.operators import OperatorProblem, check_adjoint
from ssn_dolfinx.penalties.base import Penalty
from ssn_dolfinx.penalties.builtin import (
    L1,
    Box,
    DirectionalSparsity,
    GroupSparsity,
    L2Ball,
    MultiBang,
    PointwiseBall,
)
from ssn_dolfinx.penalties.check import check_penalty
from ssn_dolfinx.penalties.custom import PointwisePenalty
from ssn_dolfinx.problem import ControlProblem, solve_sequence
from ssn_dolfinx.result import ConvergenceError, Result
from ssn_dolfinx.transient import TransientControlProblem

__version__ = "0.1.0"

__all__ = [
    "L1",
    "Box",
    "ControlProblem",
    "ConvergenceError",
    "DirectionalSparsity",
    "GroupSparsity",
    "L2Ball",
    "MultiBang",
    "OperatorProblem",
    "Options",
    "Penalty",
    "PointwiseBall",
    "PointwisePenalty",
    "Reason",
    "Result",
    "Sensors",
    "StateSolveError",
    "Step",
    "Trajectory",
    "TransientControlProblem",
    "check_adjoint",
    "check_penalty",
    "plot",
    "solve_sequence",
]
