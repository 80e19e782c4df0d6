"""Another engine, with a `SdFactors` of its sites."""

from xspde.engines.coefficients import Coefficients, Key
from xspde.engines.engine import Engine, Solver, State
from xspde.engines.local.factors import SdFactorReader
from xspde.model.parameters import Parameters
from xspde.model.variation import SdFactors, SurfaceReader

LOG_SD = Key("log sd")  # (n, p, 1 or R)
LOG_NUGGET = Key("log nugget")


class VaryingSdEngine(Engine):
    def __init__(self, inner: Engine, factor_reader: SdFactorReader) -> None:
        self._inner = inner
        self._factor_reader = factor_reader
        self.needs_precise_tangents = inner.needs_precise_tangents

    def suits(self, parameters: Parameters) -> bool:
        return self._inner.suits(parameters) and self._factor_reader.suits(parameters)

    def surface_readers(self) -> dict[Key, SurfaceReader]:
        return self._inner.surface_readers() | dict.fromkeys(
            (LOG_SD, LOG_NUGGET), self._factor_reader.reader
        )

    def coefficients(self, parameters: Parameters) -> Coefficients:
        sd_factors = self.sd_factors(parameters)
        logs = {LOG_SD: sd_factors.log_sd, LOG_NUGGET: sd_factors.log_nugget}
        return self._inner.coefficients(parameters) | logs

    def at(self, parameters: Parameters) -> State[Solver]:
        return self._inner.at(parameters)

    def sd_factors(self, parameters: Parameters) -> SdFactors:
        return self._factor_reader.at(parameters)
