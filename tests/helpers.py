"""Small things that many tests need."""

import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad, inner

import ssn_dolfinx as ssn

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]


@dataclass
class Case:
    F: ufl.Form
    J: object
    y: fem.Function
    u: fem.Function
    bcs: list = field(default_factory=list)
    keywords: dict = field(default_factory=dict)

    @property
    def msh(self):
        return self.y.function_space.mesh

    def problem(self, **keywords):
        keywords = {"alpha": 1e-3, "bcs": self.bcs} | self.keywords | keywords
        return ssn.ControlProblem(self.F, self.J, self.y, self.u, **keywords)


def functions(msh, state=("P", 1), control=("DG", 0), control_mesh=None):
    V, U = fem.functionspace(msh, state), fem.functionspace(control_mesh or msh, control)
    return fem.Function(V), fem.Function(U), ufl.TestFunction(V)


def boundary_facets(msh):
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return mesh.exterior_facet_indices(msh.topology)


def clamped(V, value=0.0, facets=None):
    facets = boundary_facets(V.mesh) if facets is None else facets
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    if isinstance(value, fem.Function | fem.Constant):
        return fem.dirichletbc(value, dofs, *([V] if isinstance(value, fem.Constant) else []))
    return fem.dirichletbc(np.full(V.value_shape, value), dofs, V)


def interpolated(V, formula):
    f = fem.Function(V)
    f.interpolate(formula)
    return f


def wave(x):
    return np.sin(5 * x[0]) * np.cos(3 * x[1]) + 0.3 * x[2]


def poisson(msh=8, state=("P", 1), control=("DG", 0)):
    """Tracking of a wave by a distributed source. The target is ``case.z``."""
    if isinstance(msh, int):
        msh = mesh.create_unit_square(WORLD, msh, msh)
    y, u, v = functions(msh, state, control)
    z = interpolated(y.function_space, wave)
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    case = Case(F, 0.5 * (y - z) ** 2 * dx, y, u, [clamped(y.function_space)])
    case.z, case.v = z, v
    return case


def integral(form, **keywords):
    compiled = fem.form(form, **keywords)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def l2(expression, degree=4):
    return np.sqrt(integral(inner(expression, expression) * dx(degree=degree)))


def values(f):
    """All entries of a function, on every rank."""
    dofmap = f.function_space.dofmap
    own = f.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]
    return np.concatenate(f.function_space.mesh.comm.allgather(own))


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def forward_solve(case, bcs=None):
    """Solve F = 0 for y with DOLFINx alone."""
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 500}
    options |= {"ksp_type": "preonly", "snes_rtol": 1e-12, "snes_error_if_not_converged": True}
    NonlinearProblem(
        case.F,
        case.y,
        bcs=case.bcs if bcs is None else bcs,
        petsc_options=options,
        petsc_options_prefix="forward_",
        entity_maps=case.keywords.get("entity_maps"),
    ).solve()


def launch(*arguments, ranks=1):
    """The command line and the environment that run Python on some ranks."""
    tools = str(Path(sys.executable).parent)
    environment = os.environ | {
        "PATH": os.pathsep.join([tools, os.environ["PATH"]]),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
    }
    mpi = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return {"args": [*mpi, sys.executable, *map(str, arguments)], "env": environment}


def run(*arguments, ranks=1, cwd=None, status=0):
    done = subprocess.run(
        **launch(*arguments, ranks=ranks), cwd=cwd, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done
