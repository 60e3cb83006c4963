"""Take one measurement in a fresh process, and print it as JSON.

The clock covers assembly, factorisation and the solve. It does not cover compiling the forms or
building the finest mesh.
"""

import json
import resource
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from problems import cube, heat

import ssn_dolfinx as ssn
from ssn_dolfinx.examples import example1, example2

COMM = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
BUILDERS = {"example1": example1, "example2": example2, "cube": cube, "heat": heat}


def timed(work):
    COMM.barrier()
    start = time.perf_counter()
    value = work()
    return value, COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)


def summary(result, seconds):
    return {"seconds": seconds} | {k: v for k, v in result.to_dict().items() if k != "history"}


def solve(name, *arguments, **keywords):
    return summary(*timed(BUILDERS[name](*arguments, **keywords).solve))


def plain(name, *arguments):
    problem = BUILDERS[name](*arguments, petsc_options=MUMPS)
    PETSc.Log.begin()
    result, seconds = timed(lambda: problem.solve(ssn.Options.paper()))
    in_cg = PETSc.Log.Event("SSNNewtonCG").getPerfInfo()["time"]
    return summary(result, seconds) | {"per_cg_step": in_cg / result.cg_iterations}


def sequence(n):
    sizes = (max(n // 16, 2), n // 4)
    meshes, meshing = timed(lambda: [mesh.create_unit_square(COMM, m, m) for m in sizes])
    problems = [*map(example1, meshes), example1(n)]
    result, seconds = timed(lambda: ssn.solve_sequence(problems))
    return summary(result, meshing + seconds)


def forward(name, n):
    """One Poisson solve with DOLFINx alone."""
    equation = BUILDERS[name](n)._equation
    w, v = ufl.TrialFunction(equation.V), ufl.TestFunction(equation.V)
    multigrid = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
    problem = LinearProblem(
        ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        fem.Constant(equation.V.mesh, 1.0) * v * ufl.dx,
        bcs=equation._bcs,
        petsc_options=multigrid if name == "cube" else MUMPS,
        petsc_options_prefix="forward_",
    )
    return {"seconds": timed(problem.solve)[1]}


def peer(name, example, n, alpha, optimum, limit):
    import peers

    PETSc.Log.begin()
    return getattr(peers, name)(BUILDERS[f"example{example}"](n, alpha), example, optimum, limit)


def sweep(n, steps):
    """The time to apply S, and that of the same steps written with petsc4py alone."""
    problem = heat(n, steps)
    model = problem._model(problem._points().flat_weights())
    step, u = model._steps[0], np.ones(model.weights.size)
    ksp, out = step.K.solver._direction(False).ksp, np.ones(model.M.rows)
    controls = [step.B.mat.createVecRight() for _ in range(steps)]
    load, *states = (step.B.mat.createVecLeft() for _ in range(steps + 2))
    for control in controls:
        control.set(1.0)

    def loop(with_loads):
        for k, control in enumerate(controls):
            if with_loads:
                step.B.mat.mult(control, load)
                step.P.mat.multAdd(states[k], load, load)
            ksp.solve(load, states[k + 1])

    works = {
        "seconds": lambda: model.S(u, out),
        "loop": lambda: loop(True),
        "solves": lambda: loop(False),
    }
    times = [[timed(work)[1] for work in works.values()] for _ in range(9)]
    return dict(zip(works, np.min(times, axis=0), strict=True))


if __name__ == "__main__":
    kind, arguments, keywords = json.loads(sys.argv[1])
    kinds = {f.__name__: f for f in (solve, plain, sequence, forward, peer, sweep)}
    figures = kinds[kind](*arguments, **keywords)
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    if COMM.rank == 0:
        print(json.dumps(figures | {"peak_gb": peak}))
