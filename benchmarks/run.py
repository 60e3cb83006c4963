"""Run the benchmarks one at a time, and write out/benchmarks.md with its picture.

Use an idle machine. Each measurement is the median of three runs in fresh processes, or one
run if that takes over ten seconds.
"""

import argparse
import json
import math
import os
import subprocess
import sys
from collections import defaultdict
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from matplotlib.figure import Figure

SIZES = {
    "full": {"n": 500, "peers": 250, "terms": 256, "unknowns": 1e5, "cube": 100, "heat": 128},
    "quick": {"n": 100, "peers": 50, "terms": 48, "unknowns": 3e3, "cube": 32, "heat": 24},
}
#: Each peer gets the best of these settings.
TAO = [{"petsc": f"-tao_bnk_pc_type none -tao_bnk_max_cg_its {steps}"} for steps in (0, 3)]
PEERS = {
    "L-BFGS-B": ("lbfgsb", [{"memory": 10}]),
    "TAO": ("tao", TAO),
    "ROL": ("rol", [{"krylov_steps": 20}]),
    "PIQP": ("piqp", [{}]),
    "dolfinx-adjoint": ("dolfinx-adjoint", [{}]),
    "Clarabel": ("clarabel", [{}]),
}
OUT = Path("out")
_runs = defaultdict(list)


@cache
def _measure(request, ranks, petsc):
    """Add a run, once in each round, and return the median of the runs so far."""
    runs = _runs[request, ranks, petsc]
    if not (runs and _is_final(runs[0])):
        command = [sys.executable, Path(__file__).with_name("measure.py"), request]
        command = ["mpiexec", "-n", str(ranks), *command] if ranks > 1 else command
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PETSC_OPTIONS": petsc}
        output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
        runs.append(json.loads(output.stdout.splitlines()[-1]))
        print(request, f"on {ranks} rank(s) {petsc}: {runs[-1]['seconds']:.2f} s", flush=True)
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def _is_final(run):
    return run["seconds"] > 10 or not run.get("arrived", True)


def measure(kind, *arguments, ranks=1, petsc="", **keywords):
    return _measure(json.dumps([kind, arguments, keywords]), ranks, petsc)


def table(header, rows):
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def row(label, run, unit):
    counts = [run[name] for name in ("iterations", "cg_iterations", "pde_solves")]
    times = [f"{run['seconds']:.2f}", f"{run['seconds'] / unit['seconds']:.1f}"]
    return [label, *counts, *times]


COLUMNS = ["Case", "Newton", "CG", "PDE solves", "Seconds", "Forward solves"]


def counts(run):
    return [run["iterations"], run["cg_iterations"], run["pde_solves"], f"{run['seconds']:.1f}"]


def race(title, case, ours, accuracy, factor):
    """Return a peer's best run. It is stopped at ``factor`` times our time."""
    name, choices = PEERS[title]
    if name == "dolfinx-adjoint" and find_spec("dolfinx_adjoint") is None:
        return None
    goal = (float(f"{ours['objective']:.13g}"), accuracy, math.ceil(factor * ours["seconds"]))
    runs = [measure("peer", name, case, goal, **settings) for settings in choices]
    return min(
        runs,
        key=lambda run: (not run["arrived"], run["seconds"] if run["arrived"] else run["error"]),
    )


def shown(run):
    if run is None:
        return "not installed"
    text = f"{'' if run['arrived'] else 'over '}{run['seconds']:.1f}"
    return f"{text} ({run['pde_solves']})" if "pde_solves" in run else text


def lead(ours, runs):
    best = min(filter(None, runs), key=lambda run: run["seconds"], default=None)
    return best and f"{'' if best['arrived'] else 'over '}{best['seconds'] / ours['seconds']:.1f}"


def examples(sizes):
    n, rows = sizes["n"], []
    unit, ours = measure("forward", "example1", n), measure("solve", "example1", n, 1e-5)
    plain = measure("plain", "example1", n, 1e-5)
    if abs(ours["objective"] / plain["objective"] - 1) > 1e-9:
        raise RuntimeError("The objectives differ")
    for label, run in {
        "Example 1, 1e-5": ours,
        "the same, the paper's options": plain,
        "the same, mesh sequence": measure("sequence", n),
        "the same, two ranks": measure("solve", "example1", n, 1e-5, ranks=2),
        "the same, variational": measure("solve", "example1", n, 1e-5, variational=True),
        "Example 1, 1e-10": measure("solve", "example1", n, 1e-10),
        "Example 2, 1e-10": measure("solve", "example2", n, 1e-10),
    }.items():
        rows.append([*row(label, run, unit), f"{run['peak_gb']:.2f}"])
    cube, in_3d = (measure(kind, "cube", sizes["cube"]) for kind in ("solve", "forward"))
    rows.append([*row(f"Cube, n = {sizes['cube']}", cube, in_3d), f"{cube['peak_gb']:.2f}"])
    text = f"At n = {n}, one forward solve takes {unit['seconds']:.2f} s.\n\n"
    return text + table([*COLUMNS, "Peak GB"], rows)


def against_peers(sizes):
    n, rows, bars, titles = sizes["peers"], [], {}, [*PEERS][:-1]
    for example, alpha, factor in ((1, 1e-5, 6), (2, 1e-6, 6), (1, 1e-8, 11), (2, 1e-10, 3)):
        case = (f"example{example}", n, alpha)
        ours, label = (
            measure("solve", *case),
            f"Example {example}, {alpha:.0e}".replace("e-0", "e-"),
        )
        runs = [race(title, case, ours, 1e-9, factor) for title in titles]
        bars[label] = [ours | {"arrived": True}, *runs]
        rows.append([label, *map(shown, bars[label]), lead(ours, runs)])
    draw(bars, ["ssn_dolfinx", *titles], n)
    return f"At n = {n}.\n\n" + table(["Case", "Ours", *titles, "Lead"], rows)


def draw(bars, titles, n):
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    title = f"Time to nine digits, n = {n}. Hatched: stopped before it got there"
    axes = figure.add_subplot(ylabel="seconds", yscale="log", title=title)
    for j, name in enumerate(titles):
        if None in (runs := [own[j] for own in bars.values()]):
            continue
        places, times = (
            [i + 0.15 * (j - 2.5) for i in range(len(bars))],
            [r["seconds"] for r in runs],
        )
        hatches = ["" if run["arrived"] else "///" for run in runs]
        drawn = axes.bar(places, times, 0.14, label=name, hatch=hatches, edgecolor="white")
        axes.bar_label(drawn, fmt="%.1f", fontsize=7)
    axes.set_xticks(range(len(bars)), bars)
    axes.margins(y=0.3)
    axes.legend(ncols=6, loc="upper left", fontsize=8)
    figure.savefig(OUT / "benchmarks.png")


def solving_again(sizes):
    found = measure("again", sizes["peers"])
    labels = {
        "cold": "Example 1, 1e-8",
        "moved": "again, with the target moved by 1 %",
        "path": "ten alphas from 1e-5 to 1e-8",
        "usual": "Example 1, 1e-5",
    }
    rows = [
        [label, found[k]["pde_solves"], f"{found[k]['seconds']:.2f}"] for k, label in labels.items()
    ]
    rows.append(["its sensitivity by `alpha`", "", f"{found['seconds']:.2f}"])
    return f"At n = {sizes['peers']}.\n\n" + table(["Case", "PDE solves", "Seconds"], rows)


def controls(sizes):
    kinds = (
        "lumped P1",
        "consistent P1",
        "H1 with bounds",
        "P2",
        "control_bcs",
        "Dirichlet",
        "two controls",
    )
    small, large, rows = 32, sizes["n"] * 512 // 500, []
    for kind in kinds:
        coarse, fine = (measure("solve", "control", n, kind) for n in (small, large))
        rows.append([kind, *counts(coarse)[:2], *counts(fine)])
    header = [f"Newton, n = {small}", "CG", f"Newton, n = {large}", "CG", "PDE solves", "Seconds"]
    return table(["Control", *header], rows)


def terms(sizes):
    n, rows = sizes["terms"], []
    for kind in ("total variation", "gradient bound", "L1 fit", "budget", "no budget"):
        coarse, ours = (measure("solve", "term", size, kind) for size in (n // 4, n))
        peer = (
            "" if "budget" in kind else shown(race("Clarabel", ("term", n, kind), ours, 1e-6, 1.5))
        )
        rows.append([kind, coarse["iterations"], *counts(ours), peer])
    header = [f"Newton, n = {n // 4}", f"Newton, n = {n}", *COLUMNS[2:-1], "Clarabel"]
    return table(["Term", *header], rows)


def nonlinear(sizes):
    rows = []
    # The flow has a third of the unknowns, since its peers are slow.
    for name, per_vertex in (("coefficient", 2), ("heat_sink", 3), ("navier_stokes", 3 * 13)):
        size = round((sizes["unknowns"] / per_vertex) ** 0.5)
        coarse, ours = (measure("solve", name, own) for own in (size // 4, size))
        runs = [race(title, (name, size), ours, 1e-8, 3.2) for title in ("L-BFGS-B", "TAO")]
        steps = [run["nonlinear_steps"] for run in (coarse, ours)]
        rows.append(
            [
                f"{name}, n = {size}",
                *steps,
                *map(shown, [ours | {"arrived": True}, *runs]),
                lead(ours, runs),
            ]
        )
    return table(["Case", "Steps at n / 4", "Steps", "Ours", "L-BFGS-B", "TAO", "Lead"], rows)


def time_dependence(sizes):
    n, rows, races = sizes["heat"], [], []
    for title, name, steps, keywords in (
        ("heat", "heat", 200, {}),
        ("heater", "heater", 200, {}),
        ("heater", "heater", 10_000 * n // 128, {"memory_limit": 1e9}),
        ("nonlinear heater", "heater", 100, {"reaction": 1.0}),
        ("nonlinear heater", "heater", 100, {"reaction": 1.0, "memory_limit": 1e9}),
        ("nonlinear heater", "heater", 1000 * n // 128, {"reaction": 1.0, "memory_limit": 1e9}),
    ):
        run = measure("solve", name, n, steps, **keywords)
        label = f"{title}, {steps} steps" + (", 1 GB" if "memory_limit" in keywords else "")
        each = 1e3 * run["seconds"] / (run["pde_solves"] * steps)
        rows.append([label, *counts(run), f"{each:.2f}", f"{run['peak_gb']:.2f}"])
    for kind in ("heat", "Burgers"):
        case = ("evolution", n // 4, 20, kind)
        ours = measure("solve", *case) | {"arrived": True}
        peer = race("dolfinx-adjoint", case, ours, 1e-8, 12)
        races.append(
            [f"{kind}, n = {n // 4}, 20 steps", shown(ours), shown(peer), lead(ours, [peer])]
        )
    early = measure("stopped", case, float(f"{ours['objective']:.13g}"), 1e-8)
    races.append(["the same, both stopped at 1e-8", shown(early), shown(peer), lead(early, [peer])])
    text = table([f"Case, n = {n}", *COLUMNS[1:-1], "ms for a step of a sweep", "Peak GB"], rows)
    return f"{text}\n{table(['Case', 'Ours', 'dolfinx-adjoint', 'Lead'], races)}"


if __name__ == "__main__":
    every = examples, against_peers, solving_again, controls, terms, nonlinear, time_dependence
    parts = {f.__name__: f for f in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    parser.add_argument("--rounds", type=int, default=3, help="in which compared runs take turns")
    args = parser.parse_args()
    OUT.mkdir(exist_ok=True)
    report = ""
    for name in args.only:
        for _ in range(args.rounds):
            _measure.cache_clear()
            section = parts[name](SIZES[args.size])
        report += f"## {name.replace('_', ' ').capitalize()}\n\n{section}\n"
        (OUT / "benchmarks.md").write_text(report)
    print(f"\n{report}")
