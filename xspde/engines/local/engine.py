"""Another engine, with a `Scaling` of its sites."""

from xspde.engines.engine import Coefficients, Engine, Key, Solver, State
from xspde.engines.local.scaler import Scaler
from xspde.model.parameters import Parameters
from xspde.model.variation import Probe, Scaling

LOG_SD = Key("log sd")  # (n, p, 1 or R)
LOG_NUGGET = Key("log nugget")


class ScaledEngine(Engine):
    def __init__(self, inner: Engine, scaler: Scaler) -> None:
        self._inner = inner
        self._scaler = scaler
        self.needs_precise_tangents = inner.needs_precise_tangents

    def suits(self, parameters: Parameters) -> bool:
        return self._inner.suits(parameters) and self._scaler.suits(parameters)

    def probes(self) -> dict[Key, Probe]:
        return self._inner.probes() | dict.fromkeys((LOG_SD, LOG_NUGGET), self._scaler.probe)

    def coefficients(self, parameters: Parameters) -> Coefficients:
        scaling = self.scaling(parameters)
        own = {LOG_SD: scaling.log_sd, LOG_NUGGET: scaling.log_nugget}
        return self._inner.coefficients(parameters) | own

    def at(self, parameters: Parameters) -> State[Solver]:
        return self._inner.at(parameters)

    def scaling(self, parameters: Parameters) -> Scaling:
        return self._scaler.at(parameters)
