"""A pointwise function as a polynomial that equals it to rounding, so that compiled code can evaluate it."""

import copy
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._types import Array
from .nonlinearity import Pointwise, Polynomial, polynomial_tape

_DEGREES = (7, 11, 15, 19, 23, 31)  # of the polynomials that are tried, from low to high
_CHECKED = np.linspace(-1, 1, 20_001)
_EXACT = 1e-12  # of the function's largest value


class Series(NamedTuple):
    """`coefficients`, constant first, are for `argument / unit`, and hold while `|argument| <= radius`."""

    coefficients: Array
    unit: float
    radius: float


def series_of(term: Pointwise, radius: float, tolerance: float = _EXACT) -> Series | None:
    """None if the function has several fields; or a kink, a pole or too many waves within `radius` of zero."""
    if not term.is_scalar:
        return None
    if isinstance(term, Polynomial):
        return Series(term.coefficients, 1.0, np.inf)
    with np.errstate(all="ignore"):
        try:
            values = term.function(radius * _CHECKED)
        except (ArithmeticError, ValueError):  # outside its domain
            return None
        for degree in _DEGREES if np.isfinite(values).all() else ():
            found = chebyshev.cheb2poly(chebyshev.chebinterpolate(lambda x: term.function(radius * x), degree))
            found[0] = values[len(values) // 2]  # so that a resting point stays one
            if np.abs(np.polyval(found[::-1], _CHECKED) - values).max() <= tolerance * np.abs(values).max():
                return Series(found, radius, radius)
    return None


def with_series(term: Pointwise, radius: float) -> Pointwise:
    """If the term has no tape, that of its series stands in, where there is one."""
    if term.tape is None and (series := series_of(term, radius)) is not None:
        term = copy.copy(term)
        term.tape = polynomial_tape(*series)
    return term
