"""The values of all the parameters, as one object that passes between the layers."""

from dataclasses import dataclass

from xspde.common import Array
from xspde.model.process import Process, SystemSum, as_system_sum


@dataclass(frozen=True, eq=False)
class Parameters:
    """All that the likelihood depends on, besides the data and the mean's coefficients."""

    process: Process
    nugget: Array  # (p, p): the covariance of the measurement noise at one site
    correlated_nugget: bool = False  # whether the entries off its diagonal are in use

    @property
    def spde(self) -> SystemSum:
        """The process, for code that runs only where it is a sum of systems."""
        return as_system_sum(self.process)
