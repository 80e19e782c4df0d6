"""What looks wrong in areas and depths."""

from collections.abc import Iterator

import numpy as np

from xspde.common.messages import Argument, Phrase
from xspde.inputs import roles
from xspde.inputs.findings.base import Finding
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import conventions, patches


def of_averages(inputs: Inputs) -> Iterator[Finding]:
    yield from _counted_twice(inputs)
    yield from _without_profiles(inputs)
    yield from _even_volume(inputs)


def _counted_twice(inputs: Inputs) -> Iterator[Finding]:
    """Borders may change from one time to the next, so only a single map is judged."""
    ds, options = inputs.dataset, inputs.options
    for name, key in options.areas.items() if inputs.replicates.count == 1 else ():
        column = patches.name_of(key, patches.OVERLAPS)
        if column in ds and options.family_of(name).link != "identity":
            where = inputs.support_of(inputs.names.index(name)).where
            if len(rows := np.flatnonzero(where.flatten(ds[column] * ds[name].notnull(), {}))):
                yield Finding(
                    f"The polygons of {name!r} overlap {where.in_rows(ds, rows)}. What both have "
                    "counted is taken as evidence twice, so the sds are too small.",
                    "Drop any area that is the sum of others.",
                    names=[name],
                    kind="overlap",
                )


def _without_profiles(inputs: Inputs) -> Iterator[Finding]:
    data = inputs.data
    is_unnamed = roles.profile_name(inputs.dataset, inputs.where.dims) is None
    if data.has_depth and is_unnamed and len(data.places[0]) == len(data.points):
        yield Finding(
            "No two rows share a place, so each is taken as a profile of its own.",
            "If they lie along inclined holes, name those in a column 'hole', so that "
            "cross-validation hides whole holes.",
            kind="no profiles",
            serious=False,
        )


def _even_volume(inputs: Inputs) -> Iterator[Finding]:
    names = inputs.where.names if inputs.where.dim == 3 and not inputs.where.spherical else ()
    for name in names:
        if conventions.could_be_vertical(name, inputs.dataset[name].attrs):
            yield Finding(
                f"A step in {name!r} counts as much as one of the same length across.",
                Phrase("To give it a range of its own, use ", Argument("depth", name), "."),
                names=[name],
                kind="even volume",
                serious=False,
            )
