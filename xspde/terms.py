"""Terms for the list in `mean`, beside the names of covariates."""

from xspde.common.types import MeanTerm

__all__ = ["group"]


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
