"""Means that explode on the way back from a transformed scale.

The mean of a log-normal value is exp(m + v / 2), so a large variance v or an extrapolated m can put
a map far above everything that was measured.
"""

from typing import NamedTuple

import numpy as np

from xspde.common import Array, warn
from xspde.common.messages import Argument, Code, Message, Phrase
from xspde.inputs.inputs import Inputs

_FAR_ABOVE = 10  # times the largest observed value
_FAR_WIDER = 100  # the same for an sd, which explodes sooner
_MEDIAN = Code("map the median with quantiles=0.5", "judge by the interval")
_UNDER_TRANSFORM = Phrase(
    "Under a log, values near zero do that, such as zeros with a small constant added: use ",
    Argument("transform", "sqrt"),
    ", or ",
    _MEDIAN,
    ".",
)
_UNDER_LINK = Phrase("A large sd does that far from the data: ", _MEDIAN, ".")


class HugeMeans(NamedTuple):
    """A check that one variable's predictions do not lie far above all its values."""

    name: str
    largest: float  # of the values for one unit of exposure; infinite if it cannot explode
    advice: str

    @classmethod
    def of(cls, inputs: Inputs, j: int) -> "HugeMeans":
        name = inputs.names[j]
        has_log_link = inputs.options.family_of(name).link == "log"
        largest = np.nanmax(inputs.per_unit(j), initial=0)
        may_explode = largest > 0 and (has_log_link or inputs.options.transform[name] is not None)
        advice = _UNDER_LINK if has_log_link else _UNDER_TRANSFORM
        return cls(name, float(largest) if may_explode else np.inf, advice)

    def message(self, means: Array, sds: Array | float = 0.0) -> Message | None:
        """What to tell the user if some `means` or `sds` on the data's scale are far too large."""
        if np.any(means > _FAR_ABOVE * self.largest):
            finding = f"predicted means are over {_FAR_ABOVE}"
        elif np.any(sds > _FAR_WIDER * self.largest):
            finding = f"predicted sds are over {_FAR_WIDER}"
        else:
            return None
        # It quotes no predicted value, so that all the chunks of a lazy map give the same warning.
        return Message(
            f"The back-transform of {self.name!r} explodes: {finding} times its largest value, "
            f"{self.largest:.4g}.",
            self.advice,
            "So does a mean that is extrapolated: keep the target and its covariates near the "
            "data's.",
            names=[self.name],
        )

    def warn_of(self, means: Array, sds: Array) -> None:
        if message := self.message(means, sds):
            warn(message)
