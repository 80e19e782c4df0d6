"""The Python that a widget hands out, built up step by step."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

GEOPANDAS = "import geopandas"
NUMPY = "import numpy as np"
PANDAS = "import pandas as pd"
RIOXARRAY = "import rioxarray"
SHAPELY = "import shapely"
XARRAY = "import xarray as xr"
XSPDE = "import xspde"


@dataclass(frozen=True)
class Script:
    """Statements, and the imports that they need. Users' text enters only through `repr`.

    A line that is a function is written only when the script is read.
    """

    lines: tuple[str | Callable[[], str], ...] = ()
    imports: frozenset[str] = frozenset([XSPDE])

    def then(self, *lines: str | Callable[[], str], needs: Iterable[str] = ()) -> Script:
        """This script, followed by more lines and with the imports that they need."""
        return Script((*self.lines, *lines), self.imports.union(needs))

    def __add__(self, other: Script) -> Script:
        return self.then(*other.lines, needs=other.imports)

    def __str__(self) -> str:
        plain_first = sorted(self.imports, key=lambda line: (line.startswith("from"), line))
        lines = [line if isinstance(line, str) else line() for line in self.lines]
        return "\n".join([*plain_first, "", *lines])


def arguments_code(*verbatim: str, **keywords: object) -> str:
    """A call's arguments as code. The keywords go through `repr`, so users' names stay text."""
    assignments = [f"{key}={value!r}" for key, value in keywords.items()]
    return ", ".join([*verbatim, *assignments])
