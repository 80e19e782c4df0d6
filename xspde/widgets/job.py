"""The fit widget's slow work: to fit, map and cross-validate. Nothing here touches a widget."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import xarray as xr

from xspde.common import collected_warnings
from xspde.widgets.region import Region, arguments_code

if TYPE_CHECKING:
    from xspde.results.fit import Fit


class Step(Protocol):
    """What `fit` tells its `progress` callback after each step of the optimiser."""

    @property
    def number(self) -> int: ...

    @property
    def log_likelihood(self) -> float: ...

    @property
    def nodes(self) -> int: ...

    @property
    def sites(self) -> int: ...


class StoppedError(Exception):
    """The user pressed Stop. The progress callback raises this from inside the fit."""


@dataclass(frozen=True, eq=False)
class Results:
    """A finished job. `target` is None where covariates tie the maps to the data's locations."""

    fit: Fit
    target: xr.Dataset | None
    maps: xr.Dataset
    checks: xr.Dataset
    code: str
    remarks: list[str]


@dataclass(frozen=True, eq=False)
class FitJob:
    """The form's choices at one moment. `reading_code` makes `ds`, if that was uploaded."""

    region: Region
    variables: list[str]
    options: dict[str, object]
    has_covariates: bool
    reading_code: str | None

    @property
    def code(self) -> str:
        """The Python that does what `run` does."""
        lines = ["import xarray as xr", "import xspde", ""]
        if self.reading_code is not None:
            lines.append(self.reading_code)
        verbatim = [repr(self.variables)]
        if self.region.has_coast:
            lines.append(self.region.mesh_code())
            verbatim.append("mesh=mesh")
        target = "" if self.has_covariates else self.region.grid_code
        lines += [
            f"fit = ds.spde.fit({arguments_code(*verbatim, **self.options)})",
            f"maps = fit.predict({target})",
            "checks = fit.cross_validate()",
        ]
        return "\n".join(lines)

    def run(self, report: Callable[[Step], None], stop: threading.Event) -> Results:
        """Do the work, and `report` each step. Raises `StoppedError` soon after `stop` is set."""
        if not self.variables:
            raise ValueError("Tick at least one variable to fit.")

        def stop_if_asked() -> None:
            if stop.is_set():
                raise StoppedError

        def progress(step: Step) -> None:
            stop_if_asked()
            report(step)

        region = self.region
        # Covariates are known only at the data's locations.
        target = None if self.has_covariates else region.grid
        with collected_warnings() as messages:
            mesh = region.mesh() if region.has_coast else None
            fit = region.ds.spde.fit(self.variables, mesh=mesh, progress=progress, **self.options)
            stop_if_asked()
            maps = fit.predict(target)
            checks = fit.cross_validate()
            stop_if_asked()
        # The fit's table already shows its notes.
        remarks = [message for message in dict.fromkeys(messages) if message not in fit.notes]
        return Results(fit, target, maps, checks, self.code, remarks)
