"""A path of alphas

Each solve of Example 2 starts from the last one and keeps its factorisation. With the paper's
settings, the Newton counts then stay level, where from zero they grow.
"""

from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

import ssn_dolfinx as ssn
from ssn_dolfinx.examples import example2

alphas, options = [1e-4, 1e-5, 1e-6, 1e-7], ssn.Options.paper()
problem = example2(64)
nested = problem.solve_path(alphas, options, progress=True)

separate = []
for alpha in alphas:
    problem.alpha, problem.result = alpha, None
    separate.append(problem.solve(options))

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="alpha", ylabel="Newton steps", xscale="log")
    for label, results in {"from zero": separate, "from the last alpha": nested}.items():
        axes.plot(alphas, [result.iterations for result in results], "o-", label=label)
    axes.set_ylim(bottom=0)
    axes.invert_xaxis()
    axes.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/nested_iteration.png")
