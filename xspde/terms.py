"""Terms for the list in `mean`, beside the names of covariates."""

from xspde.common.types import MeanTerm

__all__ = ["group", "local", "smooth"]


def group(name: str) -> MeanTerm:
    """A random effect of a label, such as the laboratory, the observer or the vessel.

    Each label gets its own offset. The offsets share an sd, which is estimated, so that of a label
    with few values is shrunk towards zero. Where a target's label is new or missing, the offset is
    zero and its variance is added to the prediction's.

    Parameters
    ----------
    name
        The column that holds the labels, as text or as numbers.

    Examples
    --------
    >>> ["elevation", group("lab")]
    ['elevation', xspde.terms.group('lab')]
    """
    return MeanTerm("group", name)


def smooth(name: str) -> MeanTerm:
    """A curve in one covariate, which bends as far as the data show.

    It is a cubic smoothing spline, and goes on as a line beyond the data. `Fit.effect` gives it.

    Parameters
    ----------
    name
        The column that holds the numbers. Dates count in years.

    Examples
    --------
    >>> ["year", smooth("depth")]
    ['year', xspde.terms.smooth('depth')]
    """
    return MeanTerm("smooth", name)


def local(name: str) -> MeanTerm:
    """A slope that varies smoothly in space. On the data's time, it is a map of trends.

    The slope is an average, plus a field whose sd and range are estimated. `Fit.effect` maps it.

    Parameters
    ----------
    name
        The column that holds the numbers. Dates count in years.

    Examples
    --------
    >>> [local("year")]
    [xspde.terms.local('year')]
    """
    return MeanTerm("local", name)
