import json
import re
import signal
import subprocess

import pytest
from helpers import WORLD, launch, run

from ssn_dolfinx.cli import main


@pytest.mark.serial
def test_under_mpiexec_one_rank_reports(folder):
    output = run("-m", "ssn_dolfinx", "example1", "--n", 64, ranks=2, cwd=folder).stdout
    (objective,) = re.findall(r"^objective +(\S+)", output, re.MULTILINE)
    assert float(objective) == pytest.approx(3.41053406, abs=1e-8)


def test_outputs(folder):
    files = {"--json": "a.json", "--plot": "a.png", "--paraview": "a", "--checkpoint": "a.ssn"}
    flags = [str(word) for flag, name in files.items() for word in (flag, folder / name)]
    assert main(["example1", "--n", "32", "--paper", *flags]) == 0
    saved = json.loads((folder / "a.json").read_text())
    assert (saved["iterations"], saved["objective"]) == (8, pytest.approx(3.05709163, abs=1e-8))
    assert all((folder / name).exists() for name in files.values())


def test_a_failure_has_code_one_and_still_writes(folder):
    assert main(["example2", "--n", "8", "--max-iterations", "1", "--json", str(folder / "a")]) == 1
    assert json.loads((folder / "a").read_text())["reason"] == "max_iterations"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["example1", "--n", "10000000"], "GB of memory"),
        (["table", "2", "--n", "10000000"], "GB of memory"),
        (["example1", "--alpha", "-1"], "alpha must be"),
        (["example1", "--json", "/dev/null/a.json"], "Cannot write"),
        (["example1", "--plot", "a.docx"], "picture format"),
    ],
)
def test_bad_input_has_code_two_before_any_solve(arguments, message, capsys):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert message in err if WORLD.rank == 0 else err == ""


@pytest.mark.serial
@pytest.mark.parametrize("number", "12345")
def test_quick_tables(number, folder, capsys):
    fast = ["--fast"] if number in "45" else []
    assert main(["table", number, "--n", "32", "--json", str(folder / "a.json"), *fast]) == 0
    rows = json.loads((folder / "a.json").read_text())
    assert capsys.readouterr().out.count("|   32 |") == len(rows) == (1 if number == "1" else 7)
    for row in rows:
        assert row["objective"] == pytest.approx(-row["paper"]["dual_objective"], rel=0.25)


@pytest.mark.serial
def test_info(capsys):
    assert main(["info"]) == 0
    assert re.search(
        r"DOLFINx +0\.11.*solvers found +petsc, gamg", capsys.readouterr().out, re.DOTALL
    )


@pytest.mark.serial
def test_ctrl_c_keeps_the_best_iterate(folder):
    arguments = ["example2", "--n", 100, "--alpha", 1e-10, "--paper", "--json", "a.json"]
    command = launch("-m", "ssn_dolfinx", *arguments)

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        **command, cwd=folder, stdout=subprocess.PIPE, preexec_fn=as_in_a_terminal
    ) as child:
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        child.communicate(timeout=100)
    assert child.returncode == 130
    assert json.loads((folder / "a.json").read_text())["reason"] == "interrupted"
