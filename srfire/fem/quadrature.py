"""Write into a form the quadrature degrees that Firedrake would choose, so that any part of it keeps them."""

from collections import defaultdict
from itertools import product

import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees
from ufl.utils.sorting import canonicalize_metadata

from ..linalg.solvers import Options
from .forms import Expression

_EVERYWHERE = "everywhere"


def lowered(item: ufl.Form | Expression) -> ufl.Form | Expression:
    """In index notation, with derivatives only of terminals and with no `variable`."""
    return ufl.algorithms.strip_variables(apply_derivatives(apply_algebra_lowering(item)))


def with_fixed_quadrature(form: ufl.Form, compiler_parameters: Options | None) -> ufl.Form:
    """The same discrete form, lowered. Firedrake estimates one degree for all that a block integrates on a cell."""
    form = lowered(form)
    groups, integrals = defaultdict(list), []
    for integral in form.integrals():
        settings = {**(compiler_parameters or {}), **integral.metadata()}
        if settings.get("quadrature_degree", "auto") == "auto" and not _has_its_own_rule(integral):
            groups[integral.integral_type(), integral.ufl_domain(), canonicalize_metadata(settings)].append(integral)
        else:
            integrals.append(integral)
    blocks = product(*(range(len(argument.ufl_function_space())) for argument in form.arguments()))
    for fields, group in product(blocks, groups.values()):
        if own := [integral for integral in group if not _block(ufl.Form([integral]), fields).empty()]:
            integrals += _fixed(own, fields, (compiler_parameters or {}).get("max_quadrature_degree"))
    return ufl.Form(integrals)


def _has_its_own_rule(integral: ufl.Integral) -> bool:
    families = (function.ufl_element().family() for function in ufl.algorithms.extract_coefficients(integral))
    return any("Quadrature" in family for family in families)


def _block(form: ufl.Form, fields: tuple[int, ...]) -> ufl.Form:
    """As Firedrake compiles it: on one field of each argument."""
    return ExtractSubBlock().split(form, fields)


def _within(integrand: Expression, fields: tuple[int, ...]) -> Expression:
    """The same block on the whole spaces, with zeros for the other fields."""
    masked = {}
    for argument in ufl.algorithms.extract_arguments(integrand):
        if len(space := argument.ufl_function_space()) > 1:
            owners = np.repeat(range(len(space)), [field.value_size for field in space])
            is_kept = owners == fields[argument.number()]
            masked[argument] = ufl.as_vector([argument[i] if kept else 0 for i, kept in enumerate(is_kept)])
    return lowered(ufl.replace(integrand, masked)) if masked else integrand


def _fixed(group: list[ufl.Integral], fields: tuple[int, ...], most: int | None) -> list[ufl.Integral]:
    """For a block of integrals of one kind. One over the whole mesh is summed with each one over a subdomain, there."""
    by_subdomain = defaultdict(list)
    for integral in group:
        markers = integral.subdomain_id()
        for marker in markers if isinstance(markers, tuple) else [markers]:
            by_subdomain[marker].append(integral.integrand())
    model, common = group[0], by_subdomain.pop(_EVERYWHERE, [])

    def degree(integrands: list[Expression]) -> int | tuple:
        block = lowered(_block(ufl.Form([model.reconstruct(sum(integrands))]), fields))
        (estimated,) = attach_estimated_degrees(block).integrals()
        found = apply_integral_scaling(estimated).metadata()["estimated_polynomial_degree"]
        return min(found, model.metadata().get("max_quadrature_degree", most) or found)

    def fixed_at(integrands: list[Expression], marker: int | str, degree: int | tuple) -> ufl.Integral:
        metadata = model.metadata() | {"quadrature_degree": degree}
        return model.reconstruct(_within(sum(integrands), fields), subdomain_id=marker, metadata=metadata)

    fixed = [fixed_at(common, _EVERYWHERE, usual := degree(common))] if common else []
    for marker, own in by_subdomain.items():
        fixed.append(fixed_at(own, marker, here := degree(own + common)))
        if common and here != usual:
            fixed += [fixed_at(common, marker, here), fixed_at([-sum(common)], marker, usual)]
    return fixed
