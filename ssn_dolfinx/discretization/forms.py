"""Symbolic work on the user's forms."""

from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import compute_form_data, expand_derivatives, extract_elements, extract_type


def with_fixed_quadrature(form: ufl.Form, *, merge: bool) -> ufl.Form:
    """Attach to each integral the rule that FFCx would choose for it.

    UFL estimates a degree anew for each derived form. Unless the integrand is a polynomial, the
    derivatives would then belong to different discrete problems.

    Args:
        form: The form.
        merge: Estimate one degree for all integrals over the same measure, as assembling the
            form does. Otherwise a source of high degree does not slow down the matrices.
    """
    groups = defaultdict(list)
    for index, integral in enumerate(form.integrals()):
        where = (integral.ufl_domain(), integral.integral_type(), integral.subdomain_id())
        groups[(where, repr(integral.metadata())) if merge else index].append(integral)
    fixed = []
    for integrals in groups.values():
        metadata = integrals[0].metadata() | _rule(ufl.Form(integrals))
        fixed += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return ufl.Form(fixed)


def _rule(form: ufl.Form) -> dict[str, Any]:
    for element in extract_elements(form):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            return {
                "quadrature_rule": "custom",
                "quadrature_points": points,
                "quadrature_weights": weights,
            }
    if form.integrals()[0].metadata().get("quadrature_degree", -1) >= 0:
        return {}
    return {"quadrature_degree": estimated_degree(form)}


def estimated_degree(form: ufl.Form) -> int:
    """Return the polynomial degree that FFCx estimates for the integrands of ``form``."""
    data = compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(ufl.classes.Jacobian,),
        do_append_everywhere_integrals=False,
    )
    integrals = [integral for part in data.integral_data for integral in part.integrals]
    degrees = (np.max(i.metadata()["estimated_polynomial_degree"]) for i in integrals)
    return int(max(degrees, default=0))


def derivative(form: ufl.Form, f: fem.Function) -> ufl.Form:
    """Differentiate by ``f``, and simplify so that the result holds only what it depends on."""
    if form.empty():
        return form
    direction = ufl.Argument(f.function_space, len(form.arguments()))
    return expand_derivatives(ufl.derivative(form, f, direction))


def depends_on(form: ufl.Form, *functions: fem.Function) -> bool:
    """Tell whether any of ``functions`` occurs in ``form``."""
    return any(f is c for c in form.coefficients() for f in functions)


def is_polynomial(form: ufl.Form, degree: int, *functions: fem.Function) -> bool:
    """Tell whether ``form`` has at most this joint ``degree`` in ``functions``."""
    if form.empty() or not depends_on(form, *functions):
        return True
    # A jump, as in sign(y), leaves no trace in the derivative.
    for condition in extract_type(form, ufl.classes.Condition):
        if any(f is c for c in extract_type(condition, ufl.Coefficient) for f in functions):
            return False
    return degree > 0 and all(
        is_polynomial(derivative(form, f), degree - 1, *functions) for f in functions
    )
