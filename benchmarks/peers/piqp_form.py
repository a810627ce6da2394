"""A QP of the collections, as PIQP takes it."""

from collections.abc import Callable

import scipy.sparse


def setup_arguments(d: dict, convert: Callable = scipy.sparse.csc_matrix) -> tuple:
    """The equalities come apart from the other rows."""
    equal = d["l"] == d["u"]
    P, A, G = map(convert, (d["P"], d["A"][equal], d["A"][~equal]))
    return P, d["c"], A, d["l"][equal], G, d["l"][~equal], d["u"][~equal], d["lb"], d["ub"]
