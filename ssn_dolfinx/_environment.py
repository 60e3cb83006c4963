"""Checks that the DOLFINx in this environment is one that the package supports."""

import importlib

_REMEDY = (
    "Use the official image or conda-forge's fenics-dolfinx=0.11 with a real PETSc, or, on "
    "Linux x86-64, run `pip install 'ssn-dolfinx[wheel]'` in a fresh virtual environment."
)


def check_dolfinx() -> None:
    """Raise an ImportError with the remedy unless DOLFINx 0.11 with real PETSc is there."""
    try:
        # The wheel's MPI library is found only when mpi4py loads it first.
        importlib.import_module("mpi4py.MPI")
        dolfinx = importlib.import_module("dolfinx")
    except ImportError as error:
        raise ImportError(
            f"ssn_dolfinx needs DOLFINx 0.11, which cannot be imported ({error}). {_REMEDY}"
        ) from error
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"ssn_dolfinx needs DOLFINx 0.11, not {dolfinx.__version__}. {_REMEDY}")
    if not dolfinx.has_petsc4py:
        raise ImportError(f"ssn_dolfinx needs a DOLFINx built with petsc4py. {_REMEDY}")
    scalar = dolfinx.default_scalar_type.__name__
    if scalar != "float64":
        raise ImportError(
            f"ssn_dolfinx needs real scalars in double precision, but this DOLFINx uses {scalar}. "
            f"In the official image, run `source dolfinx-real-mode`. Otherwise: {_REMEDY}"
        )


if __name__ == "__main__":
    check_dolfinx()
