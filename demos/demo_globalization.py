"""Why the line search matters

With full steps, the semismooth Newton method cycles on Example 1. With the line search on the
dual it converges from the same start, and superlinearly in the end.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import ssn_dolfinx as ssn
from ssn_dolfinx.examples import example1

problem = example1(64)
damped = problem.solve(ssn.Options.paper(), progress=True)

problem.result = None  # Start from zero again.
full_steps = ssn.Options.paper(line_search="none", max_iterations=20, error_if_not_converged=False)
undamped = problem.solve(full_steps, progress=True)

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="Newton step", ylabel="residual", xticks=range(0, 21, 4))
    for label, result in {"line search": damped, "full steps": undamped}.items():
        steps = [(step.iteration, step.residual) for step in result.history if step.step_length]
        axes.semilogy(*np.transpose(steps), "o-", label=label)
    axes.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/globalization.png")
