"""Run the benchmarks one at a time, and write out/benchmarks.md with its picture.

Use an idle machine. Each measurement is the median of three runs in fresh processes, or one
run if that takes over a minute.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import defaultdict
from functools import cache
from pathlib import Path

from matplotlib.figure import Figure

SIZES = {
    "full": {"n": 500, "peers": 250, "growth": (316, 1000), "cube": (46, 100), "heat": 128},
    "quick": {"n": 100, "peers": 50, "growth": (64, 200), "cube": (32, 40), "heat": 24},
}
#: TAO gets the best of these settings.
TAO_SETTINGS = ("-tao_bnk_pc_type none", "", "-tao_bnk_pc_type none -tao_bnk_max_cg_its 3")
TAO_LIMIT = 30
#: The paper's CG steps for Example 2 at n = 500 and alpha = 1e-10.
PAPER_CG_STEPS = 59_713
MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "mg_levels_ksp_max_it": 1}
OUT = Path("out")
#: The machine's speed drifts, so the runs of the cases that are compared take turns.
ROUNDS = 3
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
    return run["seconds"] > 60 or run.get("error", 0.0) > 1e-9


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


def against_plain(sizes):
    n, rows = sizes["n"], []
    unit = measure("forward", "example1", n)

    def add(label, ours, plain):
        if "objective" in plain and abs(ours["objective"] / plain["objective"] - 1) > 1e-9:
            raise RuntimeError(f"{label}: the objectives differ")
        seconds, note = plain["seconds"], "" if "objective" in plain else " (estimate)"
        rows.append(
            [*row(label, ours, unit), f"{seconds:.1f}{note}", f"{seconds / ours['seconds']:.1f}"]
        )

    plain = measure("plain", "example1", n, 1e-5)
    add("Example 1, 1e-5", measure("solve", "example1", n, 1e-5), plain)
    add("the same, mesh sequence", measure("sequence", n), plain)
    add("the same, two ranks", measure("solve", "example1", n, 1e-5, ranks=2), plain)
    add("Example 1, 1e-10", *(measure(kind, "example1", n, 1e-10) for kind in ("solve", "plain")))
    per_step = measure("plain", "example2", n, 1e-5)["per_cg_step"]
    estimate = {"seconds": per_step * PAPER_CG_STEPS}
    add("Example 2, 1e-10", measure("solve", "example2", n, 1e-10), estimate)
    variational = measure("solve", "example1", n, 1e-5, variational=True)
    rows.append([*row("Example 1, 1e-5, variational", variational, unit), "", ""])
    text = f"At n = {n}, one forward solve takes {unit['seconds']:.2f} s.\n\n"
    return text + table([*COLUMNS, "Plain, seconds", "Speed-up"], rows)


def against_peers(sizes):
    n, rows, bars = sizes["peers"], [], {}
    unit = measure("forward", "example1", n)
    for example, alpha in ((1, 1e-5), (1, 1e-8), (2, 1e-6), (2, 1e-10)):
        ours = measure("solve", f"example{example}", n, alpha)
        case = (example, n, alpha, ours["objective"], TAO_LIMIT)
        tao = [measure("peer", "tao", *case, petsc=settings) for settings in TAO_SETTINGS]
        peers = [
            min((run["seconds"] for run in runs if run["error"] <= 1e-9), default=None)
            for runs in (tao, [measure("peer", "interior_point", *case)])
        ]
        label = f"Example {example}, {alpha:.0e}".replace("e-0", "e-")
        bars[label] = [ours["seconds"], *peers]
        bound = min(peers[0] or TAO_LIMIT, peers[1] or float("inf"))
        speedup = f"{'' if bound in peers else 'over '}{bound / ours['seconds']:.1f}"
        shown = [
            f"{s:.1f}" if s else miss
            for s, miss in zip(peers, (f"over {TAO_LIMIT}", "failed"), strict=True)
        ]
        rows.append([*row(label, ours, unit), *shown, speedup])
    draw(bars, n)
    text = f"At n = {n}, one forward solve takes {unit['seconds']:.2f} s.\n\n"
    return text + table([*COLUMNS, "TAO, seconds", "PIQP, seconds", "Speed-up"], rows)


def draw(bars, n):
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.add_subplot(ylabel="seconds", yscale="log", title=f"Time to nine digits, n = {n}")
    for j, name in enumerate(("ssn_dolfinx", "TAO bntr", "PIQP")):
        times = [seconds[j] for seconds in bars.values()]
        places = [i + 0.27 * (j - 1) for i in range(len(bars))]
        drawn = axes.bar(places, [t or TAO_LIMIT for t in times], 0.25, label=name)
        axes.bar_label(drawn, [f"{t:.1f}" if t else f">{TAO_LIMIT}" for t in times], fontsize=8)
    axes.set_xticks(range(len(bars)), bars)
    axes.margins(y=0.2)
    axes.legend(ncols=3, loc="upper left")
    figure.savefig(OUT / "benchmarks.png")


def growth(sizes):
    rows = []
    for label, name, pair, keywords in (
        ("Example 1, direct", "example1", sizes["growth"], {}),
        ("Example 1, multigrid", "example1", sizes["growth"], {"petsc_options": MULTIGRID}),
        ("Cube", "cube", sizes["cube"], {}),
    ):
        runs = [(n, 1) for n in pair] + ([(pair[1], 2)] if name == "cube" else [])
        first = measure("solve", name, pair[0], **keywords)["seconds"]
        for n, ranks in runs:
            run = measure("solve", name, n, ranks=ranks, **keywords)
            title = f"{label}, n = {n}{', two ranks' * (ranks - 1)}"
            more = [f"{run['seconds'] / first:.1f}", f"{run['peak_gb']:.2f}"]
            rows.append([*row(title, run, measure("forward", name, n)), *more])
    return table([*COLUMNS, "Growth", "Peak GB"], rows)


def time_dependence(sizes):
    n, rows = sizes["heat"], []
    for cells, steps in ((n, 200), (n // 2, 100), (n // 2, 1000)):
        run = measure("solve", "heat", cells, steps)
        rows.append([*row(f"n = {cells}, {steps} steps", run, run)[:-1], f"{run['peak_gb']:.2f}"])
    sweep = measure("sweep", n, 200)
    return table([*COLUMNS[:-1], "Peak GB"], rows) + (
        f"\nApplying S at n = {n} with 200 steps takes {sweep['seconds']:.3f} s. That is "
        f"{sweep['seconds'] / sweep['loop']:.2f} times a petsc4py loop that forms each load and "
        f"solves, and {sweep['seconds'] / sweep['solves']:.2f} times the bare solves.\n"
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (against_plain, against_peers, growth, time_dependence)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    args = parser.parse_args()
    OUT.mkdir(exist_ok=True)
    report = ""
    for name in args.only:
        for _ in range(ROUNDS):
            _measure.cache_clear()
            section = parts[name](SIZES[args.size])
        report += f"## {name.replace('_', ' ').capitalize()}\n\n{section}\n"
        (OUT / "benchmarks.md").write_text(report)
    print(f"\n{report}")
