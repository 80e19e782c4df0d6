"""Values that are numbers, but probably not measurements."""

import numpy as np

from xspde.common import Array, warn

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 8888]
_SENTINELS = np.array([*_NINES, 32767, 32768, 65535, 1e20, 1e30, 1e36, 9.96921e36])


def screen(name: str, values: Array, scaled: Array, *, outliers: bool = True) -> None:
    """Warn of marks for missing data, and of wild values. `scaled` is on the model's scale."""
    distinct, first = np.unique(values, return_index=True)
    scaled = scaled[first]
    marked = np.isclose(np.abs(distinct)[:, None], _SENTINELS, rtol=1e-6).any(axis=1)
    ordinary = scaled[~marked]
    if len(ordinary) < 4:
        return
    trim = max(len(ordinary) // 50, int(len(ordinary) >= 20))
    low, high = ordinary[trim], ordinary[-1 - trim]
    beyond = np.maximum(low - scaled, scaled - high) / (high - low)
    cases = [(marked & (beyond > 0.5), "look like a sentinel for missing data")]
    if outliers and trim:
        cases.append((~marked & (beyond > 8), "lie far from all the others"))
    for suspect, reason in cases:
        if suspect.any():
            found = distinct[suspect]
            listed = ", ".join(f"{value:g}" for value in found[:5]) + ", …" * (len(found) > 5)
            bulk = distinct[~marked & (beyond <= 8)]
            warn(
                f"{name!r} has {np.isin(values, found).sum()} value(s) that {reason}: {listed}. "
                f"The rest lie between {bulk[0]:g} and {bulk[-1]:g}. They are used as they are. If "
                f"they are wrong, set them to NaN with ds[{name!r}].where(...)."
            )
