# Build from the repository's root:
#   docker build -f docker/Dockerfile -t ssn-dolfinx .
# A base without DOLFINx must be Debian or Ubuntu with Python 3.12 or later, on x86-64:
#   docker build -f docker/Dockerfile -t ssn-dolfinx --build-arg BASE=debian:trixie .
ARG BASE=docker.io/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# This folder exists only if the next step makes it.
ENV PATH=/opt/ssn-venv/bin:${PATH} OMP_NUM_THREADS=1

RUN if ! python3 -c "import mpi4py.MPI, dolfinx" 2>/dev/null; then \
      apt-get update \
      && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev make python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
      && rm -rf /var/lib/apt/lists/* \
      && python3 -m venv /opt/ssn-venv; \
    fi

WORKDIR /opt/ssn_dolfinx
COPY . .
RUN if python3 -c "import mpi4py.MPI, dolfinx" 2>/dev/null; then extras=plot; else extras=wheel,demos; fi \
    && python3 -m pip install --no-cache-dir ".[${extras}]" \
    && rm -rf build *.egg-info \
    && ssn-dolfinx info

# The official image's entry point may start a notebook server.
ENTRYPOINT []
CMD ["ssn-dolfinx", "example1"]
