"""The factors by which the field's sd and the nugget differ from their typical values.

With the diagonal matrices S and T of these factors, the covariance of the values is

    S K S + T N T + E  =  S (K + (T/S) N (T/S) + E/S²) S,

for the engine's field K, the nugget N and the known errors E. So an engine needs no more than
values that are divided by S, and a factor T/S on each site's nugget.

At a coast, S also takes out the variance that the shore adds to K. See `gmrf/shore.py`.
"""

import numpy as np

from xspde.common import Array
from xspde.engines.resolution import Meshing
from xspde.gmrf.shore import ShoreReader
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum, as_system_sum
from xspde.model.variation import SdFactors, SurfaceReader


def needs_sd_factors(parameters: Parameters, meshing: Meshing | None) -> bool:
    """Whether any parameters that are shaped like these have factors other than one."""
    has_coast = meshing is not None and meshing.water is not None
    return has_coast or bool(parameters.variation.quantities)


class SdFactorReader:
    """Some points, with all that the parameters do not change. `drivers` are (n, c, 1 or R)."""

    def __init__(
        self, reader: SurfaceReader, drivers: Array, meshing: Meshing | None, parameters: Parameters
    ) -> None:
        self.reader = reader
        self._drivers = drivers
        self._shores = []
        if meshing is not None and meshing.water is not None:
            # A persistent field lies on the last scale's mesh.
            shores = [*meshing.shores, meshing.shores[-1]]
            for shore, field in zip(shores, _fields(parameters), strict=False):
                self._shores.append(ShoreReader(shore, reader.points, field.systems[0]))

    def suits(self, parameters: Parameters) -> bool:
        """Whether it gives at these parameters what a reader made for them would."""
        if not self._shores:
            return True
        pairs = zip(self._shores, _fields(parameters), strict=True)
        return all(shore.suits(field.systems[0]) for shore, field in pairs)

    def at(self, parameters: Parameters) -> SdFactors:
        variation = parameters.variation
        log_sd = self.reader.logs(variation, "sd", self._drivers)
        if self._shores:
            log_sd = log_sd - np.log(self._inflation(parameters))[..., None] / 2
        return SdFactors(log_sd, self.reader.logs(variation, "nugget", self._drivers))

    def _inflation(self, parameters: Parameters) -> Array:
        """(n, p): the variance of K, over what it would be in open water."""
        local = self.reader.surfaces(parameters.variation, "range")
        here = in_open_water = parameters.variance
        for shore, field in zip(self._shores, _fields(parameters), strict=True):
            here = here + field.sd**2 * (shore.inflation(np.log(field.ranges) + local) - 1)
        return here / in_open_water


def _fields(parameters: Parameters) -> list[SystemSum]:
    """Each scale, and then any persistent field."""
    return [as_system_sum(field) for field in parameters.fields]
