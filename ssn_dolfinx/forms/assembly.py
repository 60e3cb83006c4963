"""Compiled forms and their assembly."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from ssn_dolfinx._parallel import Array, Comm, require_finite, total
from ssn_dolfinx.linalg.operator import logged, placed
from ssn_dolfinx.linalg.rows import rows_of


def owned_size(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def global_size(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def owned(f: fem.Function) -> Array:
    """Return a view of the entries that this rank owns."""
    return f.x.array[: owned_size(f.function_space)]


def assign(f: fem.Function, values: Array | float) -> fem.Function:
    """Set the owned entries, and update the ghosts. Collective."""
    owned(f)[:] = values
    f.x.scatter_forward()
    return f


@dataclass(frozen=True)
class Compiler:
    """The user's settings for compiling forms, and the communicator of the PETSc objects."""

    comm: Comm
    entity_maps: Sequence[Any] | None = None
    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None
    geometry: "Geometry" = field(default_factory=lambda: Geometry())

    def settings(self) -> dict[str, Any]:
        # DOLFINx writes into the dictionary that it is given.
        options = dict(self.form_compiler_options or {})
        return {"form_compiler_options": options, "jit_options": self.jit_options}

    def __call__(self, form: ufl.Form, name: str) -> "Form":
        """Compile ``form``, which errors will call ``name``. Collective."""
        # A DOLFINx form has one domain, and one set of tags for each type of integral.
        groups = defaultdict(list)
        for integral in form.integrals():
            tags = None if integral.subdomain_id() == "everywhere" else integral.subdomain_data()
            tagged = ufl.Integral(
                integral.integrand(), integral.integral_type(), integral.ufl_domain(),
                integral.subdomain_id(), integral.metadata(), tags,
            )  # fmt: skip
            groups[integral.ufl_domain(), id(tags), _single_point(integral)].append(tagged)
        parts = [
            fem.form(ufl.Form(integrals), entity_maps=self.entity_maps, **self.settings())
            for integrals in groups.values()
        ]
        for domain, *_ in groups:
            self.geometry.watch(domain.ufl_cargo())
        return Form(self.comm, form, parts, name, self.geometry)


def _single_point(integral: ufl.Integral) -> str | None:
    """Name the integral's quadrature rule if it may have only one point.

    FFCx 0.11 takes what it evaluates at such a point for constant on the cell, and reuses it for
    the other rules of the form. So these integrals need a form of their own.
    """
    metadata = integral.metadata()
    if (points := metadata.get("quadrature_points")) is not None:
        return repr(points) if len(points) == 1 else None
    is_low = 0 <= metadata.get("quadrature_degree", -1) <= 1
    return metadata.get("quadrature_rule", "default") if is_low else None


@dataclass(frozen=True)
class Form:
    """A compiled form, which may be zero. Assembly is collective and refuses NaN."""

    comm: Comm
    symbolic: ufl.Form
    parts: list[fem.Form]
    name: str
    geometry: "Geometry"
    #: For each part that was assembled: None, and from the second time a matrix to fill again.
    _kept: dict[int, PETSc.Mat | None] = field(default_factory=dict, compare=False)

    def scalar(self) -> float:
        with logged("SSNAssemble"):
            return total(self.comm, sum(fem.assemble_scalar(part) for part in self.parts))

    def vector(self, V: fem.FunctionSpace) -> Array:
        """Return the owned entries, which may be NaN."""
        values = np.zeros(owned_size(V))
        with logged("SSNAssemble"):
            for part in self.parts:
                vector = fem.assemble_vector(part)
                vector.scatter_reverse(la.InsertMode.add)
                values += vector.array[: values.size]
        return values

    def rows(
        self, V: fem.FunctionSpace, U: fem.FunctionSpace, left: Array, right: Array | None = None
    ) -> sparse.csr_array:
        """Return this rank's rows of ``diag(left) A diag(right)``, without stored zeros."""
        with logged("SSNAssemble"):
            blocks = [self._rows(index, left, right) for index in range(len(self.parts))]
        if not blocks:
            return sparse.csr_array((owned_size(V), global_size(U)))
        rows = sum(blocks[1:], blocks[0])
        require_finite(self.comm, rows.data, self.name)
        # Zeros would fill a factorisation like any other entry.
        rows.eliminate_zeros()
        return rows

    def _rows(self, index: int, left: Array, right: Array | None) -> sparse.csr_array:
        part, kept = self.parts[index], self._kept.get(index)
        # Finding the sparsity pattern takes longer than filling it.
        mat = petsc.create_matrix(part) if kept is None else kept
        if kept is not None:
            mat.zeroEntries()
        petsc.assemble_matrix(mat, part)
        mat.assemble()
        x, y = mat.createVecs()
        with placed(y, left), placed(x, np.ones(x.local_size) if right is None else right):
            mat.diagonalScale(y, x)
        rows = rows_of(mat)
        x.destroy()
        y.destroy()
        if kept is None:
            self._kept[index] = _twin(self.comm, mat, rows) if index in self._kept else None
            mat.destroy()
        return rows

    def digest(self) -> bytes:
        """Return a hash of this rank's part of all data that the form reads."""
        if not self.parts:
            return b""
        arrays = [f.x.array for f in self.symbolic.coefficients()]
        arrays += [constant.value for constant in self.symbolic.constants()]
        return digest(*arrays) + self.geometry.digest()


def _twin(comm: Comm, mat: PETSc.Mat, rows: sparse.csr_array) -> PETSc.Mat:
    """Return a matrix of the same pattern, on a communicator that outlasts the mesh."""
    pattern = (index.astype(PETSc.IntType) for index in (rows.indptr, rows.indices))
    twin = PETSc.Mat().createAIJ(mat.getSizes(), mat.getBlockSizes(), csr=(*pattern,), comm=comm)
    twin.setLGMap(*mat.getLGMap())
    return twin


def digest(*arrays: np.ndarray) -> bytes:
    found = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        found.update(np.ascontiguousarray(array))
    return found.digest()


class Geometry:
    """The meshes of a problem. They may move between solves, but not during one."""

    def __init__(self) -> None:
        self._meshes: dict[int, Any] = {}
        self._digest: bytes | None = None

    def watch(self, msh: Any) -> None:
        self._meshes[id(msh)] = msh

    def refresh(self) -> None:
        self._digest = None

    def digest(self) -> bytes:
        if self._digest is None:
            self._digest = digest(*(msh.geometry.x for msh in self._meshes.values()))
        return self._digest
