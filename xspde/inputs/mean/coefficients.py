"""A well-conditioned basis for the means' coefficients.

Users' terms X (n, k), such as an easting in metres, can be huge and nearly collinear. Their
coefficients b are therefore estimated as

    b = origin + basis @ β.

`origin` (k,) holds the fixed coefficients and a least-squares fit of the others, so that what is
left of the values is small. `basis` (k, free) gives X @ basis orthogonal columns of unit mean
square over each variable's observations. Random coefficients keep their own basis, in which they
are independent.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xspde.common import Array, memory
from xspde.common.messages import Code, Phrase, SPDEValueError
from xspde.engines.basis import BasisColumns
from xspde.inputs.mean.term import Term
from xspde.inputs.mean.trend import Trend

# A term is collinear if what the earlier ones leave of it is under these shares of its norm
# (which is rounding) and of its norm about its mean.
_ROUNDING = 1e-11
_COLLINEAR = 1e-6
_TERM_COPIES = 4  # that are alive while they are factored


class Standardisation(NamedTuple):
    origin: Array  # (k,)
    basis: Array  # (k, free)
    free: Array  # (k,): whether each coefficient is estimated


def labels_and_owners(trends: list[Trend]) -> tuple[list[str], Array]:
    """Each coefficient's row in the summary, and the number of its variable."""
    labels = [label for trend in trends for label in trend.labels]
    return labels, np.repeat(np.arange(len(trends)), [len(trend.labels) for trend in trends])


class Placed(NamedTuple):
    """A term, with its variable and its place among all the coefficients."""

    variable: int
    term: Term
    columns: slice


def placed(trends: list[Trend]) -> list[Placed]:
    found, first = [], 0
    for j, trend in enumerate(trends):
        for term in trend.terms:
            found.append(Placed(j, term, slice(first, first + len(term.column_names))))
            first += len(term.column_names)
    return found


def bases(trends: list[Trend], free: Array) -> tuple[BasisColumns, ...]:
    """The random terms, each with its columns among the `free` ones."""
    number = np.cumsum(free) - 1
    return tuple(
        BasisColumns(trends[j].row(f"{term.kind}_sd", term.name), j, number[columns], term.prior)
        for j, term, columns in placed(trends)
        if term.prior is not None
    )


def check_size(trends: list[Trend], values: Array) -> None:
    """Refuse means whose terms would not fit, before any is evaluated. `values` are (n, p, R)."""
    observations = np.count_nonzero(~np.isnan(values), axis=(0, 2)).tolist()
    counts = [len(trend.labels) for trend in trends]
    largest = max(rows * count for rows, count in zip(observations, counts, strict=True))
    memory.check(
        memory.NUMBER * (len(values) * sum(counts) + (_TERM_COPIES - 1) * largest),
        f"The {sum(counts):,} terms of the mean",
        "Use fewer covariates, merge some of their categories, or lower season.",
    )


def standardise(
    trends: list[Trend], design: Array, values: Array, fixed: Mapping[str, float]
) -> Standardisation:
    """The basis for a design (n, k, 1 or R) and transformed values (n, p, R), NaN if missing."""
    _, owner = labels_and_owners(trends)
    is_random = np.concatenate([trend.is_random for trend in trends])
    by_variable = []
    for j, trend in enumerate(trends):
        sites, replicates = np.nonzero(~np.isnan(values[:, j]))
        columns = design[:, (owner == j) & ~is_random]
        columns = np.broadcast_to(columns, (*columns.shape[:2], values.shape[2]))
        terms = columns[sites, :, replicates]
        by_variable.append(_standardise_one(trend, terms, values[sites, j, replicates], fixed))

    origins, bases, frees = zip(*by_variable, strict=True)
    free = np.concatenate(frees)
    # The reshape is for means without terms, whose empty blocks SciPy may give a row.
    basis = linalg.block_diag(*bases).reshape(len(free), free.sum())
    return Standardisation(np.concatenate(origins), basis, free)


def _standardise_one(
    trend: Trend, terms: Array, values: Array, fixed: Mapping[str, float]
) -> Standardisation:
    """The basis for one variable's `values` (observations,), and its fixed `terms`."""
    labels, is_random = np.array(trend.labels, object), trend.is_random
    free = is_random | np.array([label not in fixed for label in labels], bool)
    origin = np.zeros(len(labels))
    origin[~free] = [fixed[label] for label in labels[~free]]
    whitened = free & ~is_random
    estimated = terms[:, whitened[~is_random]]
    whitening = _whiten(trend.variable, labels[whitened].tolist(), estimated)
    basis = np.eye(len(labels))
    basis[np.ix_(whitened, whitened)] = whitening
    # With orthogonal columns, least squares is a projection on each.
    residuals, orthogonal = values - terms @ origin[~is_random], estimated @ whitening
    origin[whitened] = whitening @ (orthogonal.T @ residuals) / max(len(values), 1)
    return Standardisation(origin, basis[:, free], free)


def _whiten(variable: str, labels: list[str], terms: Array) -> Array:
    """The T for which `terms @ T` has orthogonal columns of unit mean square."""
    observations, count = terms.shape
    if count == 0:
        return np.zeros((0, 0))
    if observations == 0:
        raise SPDEValueError(
            f"The variable {variable!r} is empty: all its values are NaN.",
            "Leave it out.",
            names=[variable],
        )
    if observations < count:
        raise SPDEValueError(
            f"{variable!r} has {observations} observation(s), too few for a mean with {count} "
            "coefficient(s).",
            Phrase("Use a simpler mean", Code(", such as 'zero'"), "."),
            names=[variable],
        )
    triangle = np.asarray(np.linalg.qr(terms, mode="r"))
    _check_independent(variable, labels, terms, triangle)
    return np.linalg.inv(triangle) * np.sqrt(observations)


def _check_independent(variable: str, labels: list[str], terms: Array, triangle: Array) -> None:
    """Name the first term that follows from earlier ones. `triangle` is R of the terms' QR."""
    norms = np.linalg.norm(terms, axis=0)
    negligible = _ROUNDING * norms + _COLLINEAR * np.sqrt(len(terms)) * terms.std(axis=0)
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) <= negligible)
    if len(dependent) == 0:
        return
    k = dependent[0]
    weights = np.linalg.lstsq(triangle[:k, :k], triangle[:k, k])[0]
    involved = np.flatnonzero(np.abs(weights) * norms[:k] > 10 * negligible[k])
    sources = str([labels[i] for i in involved]) if len(involved) else "nothing, being all zero"
    raise SPDEValueError(
        f"The terms of the mean of {variable!r} are collinear: at its sites {labels[k]} follows "
        f"from {sources}.",
        "Drop one of them.",
        names=[variable],
    )
