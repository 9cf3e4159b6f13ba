"""Write a complex problem from its real and imaginary parts, in the same way on either PETSc build."""

import finat.ufl
import firedrake as fd
import numpy as np
import ufl

from ..linalg.pairs import NATIVE_COMPLEX
from .forms import Expression
from .kfold import kfold_space
from .spaces import FunctionSpace, can_fold


def complex_space(space: FunctionSpace) -> FunctionSpace:
    """The space of a complex problem, on either PETSc build.

    Args:
        space: of its real part.

    Returns:
        On a real build, a space with two components (real, imaginary) for each one. On a complex build, `space` itself.

    Raises:
        ValueError: for a symmetric tensor field on a real build.
    """
    if NATIVE_COMPLEX:
        return space
    if not all(map(can_fold, space)):
        raise ValueError("a symmetric tensor field has no complex space on a real PETSc build")
    fields = [
        kfold_space(field, 2)
        if field.shape
        else fd.FunctionSpace(field.mesh(), finat.ufl.VectorElement(field.ufl_element(), dim=2))
        for field in space
    ]
    return fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)


def complex_form(real: ufl.Form | None, imaginary: ufl.Form | None = None) -> ufl.Form:
    """The form real + i imaginary, on either PETSc build.

    Args:
        real, imaginary: two linear or two bilinear real forms on one space V. Either may be None.

    Returns:
        A form on `complex_space(V)`, for `Problem(..., is_complex=True)` or as its load.

    Raises:
        TypeError, ValueError: unless the parts are forms with the same test and trial functions.
    """
    parts = {power: form for power, form in enumerate((real, imaginary)) if form is not None}
    if not parts or not all(isinstance(form, ufl.Form) and form.arguments() for form in parts.values()):
        raise TypeError("complex_form needs UFL linear or bilinear forms")
    if len({form.arguments() for form in parts.values()}) > 1:
        raise ValueError("the real and the imaginary part must have the same test and trial functions")
    terms = []
    for power, form in parts.items():
        test, *trials = form.arguments()
        if NATIVE_COMPLEX:
            terms.append(1j**power * form)
        elif not trials:
            terms.append(ufl.replace(form, {test: _part_of(test, power)}))
        else:
            # Multiplying the trial function's part j by i^power gives part j + power, and i^2 = -1.
            for j in range(2):
                term = ufl.replace(form, {test: _part_of(test, (j + power) % 2), trials[0]: _part_of(trials[0], j)})
                terms.append(-term if j + power == 2 else term)
    return sum(terms[1:], terms[0])


def _part_of(argument: fd.Argument, part: int) -> Expression:
    """The real (0) or imaginary (1) part of the complex space's argument, with the shape of this one."""
    space = argument.function_space()
    paired = fd.Argument(complex_space(space), argument.number())
    entries = [
        piece[(*index[: len(field.shape)], part, *index[len(field.shape) :])]
        for field, piece in zip(space, fd.split(paired) if len(space) > 1 else [paired], strict=True)
        for index in np.ndindex(field.value_shape)
    ]
    shaped = np.fromiter(entries, object).reshape(argument.ufl_shape)
    return ufl.as_tensor(shaped.tolist()) if argument.ufl_shape else entries[0]
