import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

# Compiling forms without optimisation halves the time of the suite.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


def pytest_exception_interact(node, call, report):
    # A failure on one rank would leave the others waiting.
    if MPI.COMM_WORLD.size > 1:
        os.write(2, f"\nRank {MPI.COMM_WORLD.rank}: {node.nodeid}\n{report.longrepr}\n".encode())
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
