"""The state equation ``F = 0`` with its conditions, and the matrices that are derived from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import ufl
from scipy import sparse

from ssn_dolfinx._parallel import Array
from ssn_dolfinx.forms.assembly import Compiler, digest
from ssn_dolfinx.forms.cache import Cache
from ssn_dolfinx.forms.conditions import Conditions
from ssn_dolfinx.forms.derivatives import Residual
from ssn_dolfinx.forms.stack import Stack, product
from ssn_dolfinx.forms.unknowns import describe_unknowns
from ssn_dolfinx.linalg.lagged import LaggedOperator, Loan
from ssn_dolfinx.linalg.nullspace import NullSpace
from ssn_dolfinx.linalg.operator import Operator
from ssn_dolfinx.linalg.rows import rows_of
from ssn_dolfinx.linalg.solver_choice import Settings
from ssn_dolfinx.linalg.state_operator import SolverSetup, StateOperator


@dataclass(frozen=True)
class SolverOptions:
    petsc_options: Settings = field(default_factory=dict)
    prefix: str = "ssn_"


class Equation:
    """It reads the present values of the stacks. All methods are collective.

    Linearised, it is ``K dy = sum(coupling * d(other))``. The rows of the Dirichlet dofs say that
    these follow the lifts, and ``K`` has no other entries in their columns.

    Attributes:
        state: The unknown.
        forms: ``F``, with zeros in the Dirichlet rows.
        others: The other stacks that the equation or its conditions read.
    """

    def __init__(
        self,
        residuals: Sequence[ufl.Form],
        state: Stack,
        others: Sequence[Stack],
        conditions: Conditions,
        compiler: Compiler,
        options: SolverOptions,
        name: str = "F",
    ) -> None:
        self.state, self.conditions, self.name, self.comm = state, conditions, name, compiler.comm
        test = Stack(self.comm, [f.copy() for f in state.functions])
        test.select(factors=1.0 - conditions.fixed)
        self.forms = Residual(residuals, test, [state, *others], compiler, name)
        self.others = [s for s in others if s in self.forms.first or s in conditions.lifts]
        self.is_affine_in_state = self.forms.degree_in(state) <= 1
        unknowns, free = describe_unknowns(state.spaces), 1.0 - conditions.fixed
        self.setup = SolverSetup(
            self.comm, unknowns, free, None, options.petsc_options, options.prefix
        )
        self._null_digest = b""
        self._operators = Cache[StateOperator](self.comm)
        self._loan: Loan | None = None
        self._couplings = {slot: Cache[Operator](self.comm) for slot in self.others}

    def set_nullspace(self, nullspace: NullSpace) -> None:
        self.setup, self._null_digest = (
            replace(self.setup, nullspace=nullspace),
            digest(nullspace.basis),
        )

    @property
    def last_operator(self) -> StateOperator | None:
        return self._operators.last

    def operator(self) -> StateOperator:
        """Return ``K`` with its solver."""
        return self._operators.get(
            self._digest(), lambda: StateOperator(self.setup, self._rows(), self.last_operator)
        )

    def known_operator(self) -> StateOperator | None:
        """Return ``K`` if it is at hand."""
        return self._operators.find(self._digest())

    def passing_operator(self) -> StateOperator | LaggedOperator:
        """Return ``K`` for a few solves, before the stacks change."""
        last = self.last_operator
        if last is None or not last.solver.is_direct or self.known_operator() is not None:
            return self.operator()
        if self._loan is None or self._loan.operator is not last:
            self._loan = Loan(last)
        if not self._loan.pays:
            return self.operator()
        matrix = Operator.from_rows(self.comm, self._rows(), self.state.size)
        return LaggedOperator(self.comm, matrix, 1 - self.setup.free, self._loan, self.operator)

    def coupling(self, slot: Stack) -> Operator:
        read = [slot, self.state] if slot in self.conditions.lifts else [slot]
        data = b"".join(self.forms.first[s].digest() for s in read if s in self.forms.first)
        return self._couplings[slot].get(data + slot.signature, partial(self._couple, slot))

    def impose(self, values: Array) -> Array:
        """Return a copy of ``values`` that meets the conditions, without a part in a null space."""
        values = self.conditions.impose(values)
        if self.setup.nullspace is not None:
            self.setup.nullspace.project_solution(values)
        return values

    def residual(self, state: Array) -> Array:
        """Assign ``state``, and return what of ``F`` the state can balance."""
        self.state.assign(state)
        residual, nullspace = self.forms.vector(), self.setup.nullspace
        return residual if nullspace is None else nullspace.project_load(residual)

    def _digest(self) -> bytes:
        return self.forms.first[self.state].digest() + self._null_digest

    def _rows(self) -> sparse.csr_array:
        return self.forms.first[self.state].rows(self.forms.test)

    def _couple(self, slot: Stack) -> Operator:
        terms = []
        if slot in self.forms.first:
            terms.append(self.forms.first[slot].rows())
            np.negative(terms[0].data, out=terms[0].data)
        if (lift := self.conditions.lifts.get(slot)) is not None:
            moved = product(self.comm, self.forms.first[self.state].rows(), lift)
            terms.append(slot.columns(rows_of(lift.mat) - moved))
        return Operator.from_rows(self.comm, sum(terms[1:], terms[0]), slot.size)
