"""What must be true of the data, or known of them, before a model is estimated."""

from collections.abc import Iterator

import numpy as np

from xspde.common import Array, memory
from xspde.common.indexing import distinct
from xspde.common.messages import Argument, Code, Part, Phrase, SPDEValueError
from xspde.engines import footprint
from xspde.engines.data import Data
from xspde.inputs.findings.base import Finding
from xspde.inputs.inputs import Inputs
from xspde.inputs.variables import EVENTS

_LEAST_VALUES = 3  # besides one for each coefficient of the mean
_APART = 0.1  # of the larger region; a source that lies further off says nothing of the other


def check_parameter_count(variables: int, scales: int) -> None:
    """Refuse too many parameters at once. The engines would take minutes to find that out."""
    memory.check(
        footprint.parameter_bytes(variables, scales),
        f"The parameters of {variables:,} variables at {scales} scale(s)",
        "Name the variables to fit, a few at a time.",
    )


def check_estimable(inputs: Inputs) -> None:
    for j, name in enumerate(inputs.names):
        _check_values(inputs, j, name)
    options, time = inputs.options, inputs.replicates.time
    seen = np.flatnonzero(inputs.data.observed.any(axis=(0, 1)))
    if time is not None and np.isnan(inputs.replicates.timeline()[seen].typical_gap()):
        raise SPDEValueError(
            f"The values have only one {options.time!r}, which tells nothing of a time scale.",
            "Leave time out, or give several.",
            names=[options.time],
        )
    if options.persistent and len(seen) < 2:
        raise SPDEValueError(
            Phrase(
                Argument("persistent", True),
                " needs several times or replicates, and the data are one field.",
            ),
            Phrase(
                "Name them with ",
                Argument("time"),
                " or ",
                Argument("replicates"),
                ", or leave persistent out.",
            ),
        )


def _check_values(inputs: Inputs, j: int, name: str) -> None:
    def refusal(finding: str, remedy: Part = "Leave it out.") -> SPDEValueError:
        return SPDEValueError(f"The variable {name!r} {finding}.", remedy, names=[name])

    data = inputs.data
    values = inputs.values[:, j][data.observed[:, j]]
    if not len(values):
        raise refusal("is empty: all its values are NaN")
    if np.isnan(inputs.exact_values[:, j]).all():
        raise refusal("has only limits, and no measured value to give it a scale")

    sites = data.points[data.present[:, j]]
    least = _LEAST_VALUES + data.fixed_counts[j]
    if len(values) < least or (sites == sites[0]).all():
        raise refusal(
            f"has {len(values)} observation(s) at {len(distinct(sites)[0])} site(s), too few "
            "to fit",
            Phrase(
                f"It needs at least {least} at two or more sites",
                Code("; with a known model, use ds.spde.condition"),
                ".",
            ),
        )
    plain = (data.plain_values + inputs.offset)[:, j][data.observed[:, j]]
    if np.ptp(values) <= 1e-14 * np.abs(values).max():
        finding = f"is constant ({values[0]:g}), so it has no variation to model"
        raise refusal(finding, EVENTS) if values[0] == 1 else refusal(finding)
    if np.nanstd(data.residuals[:, j]) <= 1e-9 * plain.std():
        raise refusal(
            "is exactly its mean's terms, so nothing is left to model", "Use a simpler mean."
        )


def check_nuggets_can_vary(inputs: Inputs, known_sds: Array) -> None:
    if "nugget" in inputs.options.varying and (known_sds == 0).all():
        raise SPDEValueError(
            f"The nugget of {inputs.names[0]!r} is held at zero, so it cannot vary.",
            Phrase(
                "Ask for it with ",
                Argument("nugget", {inputs.names[0]: "estimate"}),
                ", or leave it out of varying.",
            ),
            names=inputs.names[:1],
        )


def copies(inputs: Inputs) -> Iterator[Finding]:
    """Rows that are copies, which look like measurements without any noise."""
    data = inputs.data
    sites, site = data.places
    if len(sites) == len(site):
        return
    for j, name in enumerate(inputs.names):
        # Counts and limits agree as a matter of course.
        rows, replicates = np.nonzero(data.observed[:, j] & ~data.is_pseudo[:, j])
        places = np.column_stack([site[rows], replicates])
        measurements = np.column_stack([places, inputs.values[rows, j, replicates]])
        repeats = len(rows) - len(distinct(places)[0])
        count = len(rows) - len(distinct(measurements)[0])
        # Rounded values agree by chance now and then.
        if count > max(repeats / 2, len(rows) / 100, 2):
            coords = list(inputs.coords[name])
            yield Finding(
                f"{count} values of {name!r} repeat an earlier row's site and value exactly, "
                "which pulls its nugget to zero.",
                Phrase(
                    "Unless they were measured anew, keep one row for each site",
                    Code(f": ds.to_dataframe().drop_duplicates({coords}).to_xarray()"),
                    ".",
                ),
                names=[name],
                kind="copies",
            )
            return


def check_sources_meet(inputs: Inputs) -> None:
    """Refuse a source that shares no region or no time with the reference."""
    data, options = inputs.data, inputs.options
    for name, path in options.source.items():
        j = inputs.names.index(name)
        first = inputs.names.index(options.measures.get(name, options.fields[0]))
        if j == first or not data.present[:, [j, first]].any(axis=0).all():
            continue
        (low, high), (other_low, other_high) = (_box(data, k) for k in (j, first))
        gap = np.linalg.norm(np.maximum(low - other_high, other_low - high).clip(0))
        if gap > _APART * max(np.linalg.norm(high - low), np.linalg.norm(other_high - other_low)):
            ours, theirs = (inputs.support_of(k).where.describe() for k in (j, first))
            raise SPDEValueError(
                f"The source {path!r} and the reference do not meet. All its rows lie within "
                f"{ours}, and the reference's within {theirs}.",
                "Check the CRS and the units of both, or leave that source out.",
                names=[name],
            )
        ours_seen, theirs_seen = (
            np.flatnonzero(data.observed[:, k].any(axis=0)) for k in (j, first)
        )
        if name in options.measures and not _share_a_time(data, ours_seen, theirs_seen):
            words = inputs.replicates.describe
            spans = [
                f"from {words(own[0])} to {words(own[-1])}" for own in (ours_seen, theirs_seen)
            ]
            raise SPDEValueError(
                f"The source {path!r} and the reference do not meet. Its rows run {spans[0]}, and "
                f"the reference's {spans[1]}, so its bias cannot be told.",
                "Give them the same labels, or leave that source out.",
                names=[name],
            )


def _box(data: Data, j: int) -> tuple[Array, Array]:
    """The corners of the box round a variable's sites, with the areas that they cover."""
    rows = data.present[:, j]
    if data.extents is None:
        return data.points[rows].min(axis=0), data.points[rows].max(axis=0)
    nodes, reach = data.extents.nodes[rows], 2 * np.sqrt(data.extents.blur[rows])[..., None]
    return (nodes - reach).min(axis=(0, 1)), (nodes + reach).max(axis=(0, 1))


def _share_a_time(data: Data, ours: Array, theirs: Array) -> bool:
    """Whether two sets of replicates share one, or lie within a step of each other in time."""
    times, step = data.timeline.times, data.timeline.typical_gap()
    if np.isnan(step):
        return bool(np.isin(ours, theirs).any())
    latest_start = max(times[ours].min(), times[theirs].min())
    return bool(latest_start - min(times[ours].max(), times[theirs].max()) <= step)
