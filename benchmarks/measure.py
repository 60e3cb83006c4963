"""Take one measurement in a fresh process, and print it as JSON.

The clock covers assembly, factorisation and the solve. It does not cover compiling the forms or
building the finest mesh.
"""

import json
import resource
import sys
import time
from importlib import import_module

from mpi4py import MPI

import cases
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import ssn_dolfinx as ssn
from ssn_dolfinx.examples import example1, example2

COMM = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NONLINEAR = "lagrange", "gauss-newton"
BUILDERS = vars(cases) | {"example1": example1, "example2": example2}


def timed(work):
    COMM.barrier()
    start = time.perf_counter()
    value = work()
    return value, COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)


def summary(result, seconds):
    steps = sum(step.kind in NONLINEAR for step in result.history)
    return {"seconds": seconds, "nonlinear_steps": steps} | {
        k: v for k, v in result.to_dict().items() if k != "history"
    }


def solve(name, *arguments, memory_limit=None, **keywords):
    problem = BUILDERS[name](*arguments, **keywords)
    return summary(*timed(lambda: problem.solve(ssn.Options(memory_limit=memory_limit))))


def stopped(case, optimum, accuracy):
    """A nonlinear solve that is stopped as the peers are, once its objective is near enough."""

    def has_arrived(objective):
        return abs(objective - optimum) <= accuracy * abs(optimum)

    def watch(step):
        return step.kind in NONLINEAR and has_arrived(step.objective)

    problem = BUILDERS[case[0]](*case[1:])
    result, seconds = timed(lambda: problem.solve(callback=watch))
    return summary(result, seconds) | {"arrived": has_arrived(result.objective)}


def again(n):
    """Example 1 along ten alphas, with its target moved by 1 %, and its sensitivity."""
    problem, figures = example1(n, 1e-8), {}
    figures["cold"] = summary(*timed(problem.solve))
    statement = problem._open().statement
    (target,) = set(statement.terminal.form.coefficients()) - {*statement.states}
    target.x.array[:] *= 1.01
    figures["moved"] = summary(*timed(problem.solve))
    problem = example1(n)
    path, seconds = timed(lambda: problem.solve_path([10 ** (-5 - k / 3) for k in range(10)]))
    figures["path"] = {"seconds": seconds, "pde_solves": sum(r.pde_solves for r in path)}
    problem = example1(n)
    figures["usual"] = summary(*timed(problem.solve))
    return figures | {"seconds": timed(lambda: problem.sensitivity("alpha"))[1]}


def plain(name, *arguments):
    problem = BUILDERS[name](*arguments, petsc_options=MUMPS)
    return summary(*timed(lambda: problem.solve(ssn.Options.paper())))


def sequence(n):
    sizes = (max(n // 16, 2), n // 4)
    meshes, meshing = timed(lambda: [mesh.create_unit_square(COMM, m, m) for m in sizes])
    problems = [*map(example1, meshes), example1(n)]
    result, seconds = timed(lambda: ssn.solve_sequence(problems))
    return summary(result, meshing + seconds)


def forward(name, n):
    """One Poisson solve with DOLFINx alone."""
    statement = BUILDERS[name](n)._open().statement
    V = statement.states[0].function_space
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    multigrid = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
    problem = LinearProblem(
        ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        fem.Constant(V.mesh, 1.0) * v * ufl.dx,
        bcs=statement.bcs,
        petsc_options=multigrid if name == "cube" else MUMPS,
        petsc_options_prefix="forward_",
    )
    return {"seconds": timed(problem.solve)[1]}


def peer(name, case, goal, **settings):
    """``goal`` is the optimum, the relative accuracy and the time limit."""
    front = BUILDERS[case[0]](*case[1:])
    if name == "piqp":
        return import_module("conic").piqp(front, int(case[0][-1]), goal[0])
    if name == "clarabel":
        return import_module("conic").clarabel(front, case[2], goal[0], goal[2])
    if name == "dolfinx-adjoint" and case[0] == "evolution":
        return import_module("taped").evolution(front, *case[2:], goal)
    if name == "dolfinx-adjoint":
        return import_module("taped").example(front, int(case[0][-1]), goal)
    return import_module("peers").run(name, front, goal, **settings)


if __name__ == "__main__":
    kind, arguments, keywords = json.loads(sys.argv[1])
    kinds = {f.__name__: f for f in (solve, stopped, again, plain, sequence, forward, peer)}
    figures = kinds[kind](*arguments, **keywords)
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    if COMM.rank == 0:
        print(json.dumps(figures | {"peak_gb": peak}))
