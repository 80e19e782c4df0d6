"""Several correlated spatial variables at once, by systems of SPDEs.

Importing the package registers the accessor `Dataset.spde`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from xspde import accessor as _accessor  # noqa: F401
from xspde import datasets, priors, terms
from xspde.common import SPDEWarning
from xspde.model.model import Model, MultivariateMatern

if TYPE_CHECKING:
    from xspde.io.tables.stations import read_stations
    from xspde.mesh.mesh import Mesh
    from xspde.results.comparison import compare
    from xspde.results.fit import Fit, open_fit
    from xspde.results.gmrf import GMRF

__version__ = "0.1.0"
__all__ = [
    "GMRF",
    "Fit",
    "Mesh",
    "Model",
    "MultivariateMatern",
    "SPDEWarning",
    "compare",
    "datasets",
    "open_fit",
    "priors",
    "read_stations",
    "terms",
]

# These wait until they are used, because most of them load numba.
_LAZY = {
    "open_fit": "results.fit",
    "compare": "results.comparison",
    "Fit": "results.fit",
    "GMRF": "results.gmrf",
    "Mesh": "mesh.mesh",
    "read_stations": "io.tables.stations",
}


if not TYPE_CHECKING:  # or an editor would accept any name

    def __getattr__(name: str) -> object:
        if name == "sklearn":  # an extra, so not among the names of `import *`
            return import_module("xspde.sklearn")
        if name not in _LAZY:
            raise AttributeError(f"module 'xspde' has no attribute {name!r}")
        return getattr(import_module(f"xspde.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
