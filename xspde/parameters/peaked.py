"""Groups of parameters in which the likelihood may have several peaks."""

from abc import abstractmethod
from typing import NamedTuple

from xspde.parameters.group import ParameterGroup


class Start(NamedTuple):
    """Where to look for one peak."""

    theta: dict[str, float]  # by the coordinates' names; the others start as they would anyway
    correlation_rows: tuple[str, ...] = ()  # how the names begin of those that have the `sign`
    sign: float = 0.0
    gain: float = 0.0  # roughly, what the correlation adds to the log-likelihood there


class PeakedGroup(ParameterGroup):
    @abstractmethod
    def starts(self) -> list[list[Start]]:
        """Choices that can be made one after another, each with its likeliest start first."""
