"""A KSP that is set up from a dictionary, acts on arrays, and raises when it fails."""

from collections.abc import Callable

from petsc4py import PETSc

from ssn_dolfinx._parallel import Array, Comm
from ssn_dolfinx.linalg.errors import STRONGER, StateSolveError
from ssn_dolfinx.linalg.operator import Operator, logged, placed
from ssn_dolfinx.linalg.solver_choice import Settings, describe, has_fast_sweeps, inserted

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")
}


class PreparedKSP:
    """``configure`` is called between the options and the set-up. All methods are collective."""

    def __init__(
        self,
        comm: Comm,
        matrix: Operator,
        settings: Settings,
        prefix: str,
        configure: Callable[[PETSc.PC], None],
    ) -> None:
        self.comm, self.matrix, self._settings, self._prefix = comm, matrix, settings, prefix
        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix.mat)
        try:
            with inserted(prefix, settings), logged("SSNFactorize"):
                ksp.setFromOptions()
                configure(ksp.pc)
                ksp.setUp()
                ksp.pc.setUpOnBlocks()
        except PETSc.Error as error:
            ksp.destroy()
            raise StateSolveError(
                f"PETSc cannot set up the solver {dict(settings)}. This build may lack the "
                "package (`ssn-dolfinx info` lists what it has), or the solver may not run in "
                f"parallel. Change or drop petsc_options. PETSc says: {_summary(error)}"
            ) from None
        self.is_direct: bool = ksp.getType() == "preonly"
        self.description = describe(ksp)
        # Some preconditioners read their options only when they are first applied.
        self._reads_options = not has_fast_sweeps(ksp)

    def run(self, b: Array, out: Array, transpose: bool = False) -> None:
        if self._reads_options:
            self._reads_options = False
            with inserted(self._prefix, self._settings):
                return self.run(b, out, transpose)
        ksp, x, load = self.ksp, self.matrix.right, self.matrix.left
        with placed(x, out), placed(load, b):
            (ksp.solveTranspose if transpose else ksp.solve)(load, x)
        reason = ksp.getConvergedReason()
        if reason < 0 or (reason == ksp.ConvergedReason.CONVERGED_ITS and not self.is_direct):
            raise StateSolveError(
                f"The PDE solver {self.description} did not converge: "
                f"{_REASONS.get(reason, 'DIVERGED_ITS')} after {ksp.its} iterations. {STRONGER}"
            )

    def iterate(self, b: Array, out: Array, accuracy: float) -> None:
        """Reduce the residual by the factor ``accuracy``, in the Krylov method's own norm."""
        rtol = min(accuracy, float(self._settings.get("ksp_rtol", 1e-2)))
        self.ksp.setTolerances(rtol=rtol, atol=0.0)
        self.ksp.setInitialGuessNonzero(False)
        self.run(b, out)


def _summary(error: PETSc.Error) -> str:
    # PETSc's message follows its traceback.
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line) or str(error)
