"""The types of users' arguments. Editors offer the choices that are spelt out here."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xspde.common import Array
from xspde.common.messages import SPDETypeError

Geometry: TypeAlias = Literal["plane", "sphere"]
Structure: TypeAlias = Literal[
    "matern", "triangular", "full", "independent", "parsimonious", "bivariate"
]
Method: TypeAlias = Literal["sparse", "dense", "neighbours"]
ReplicateMean: TypeAlias = Literal["shared", "separate"]
NuggetEstimator: TypeAlias = Literal["weighted", "simple"]
NuggetKind: TypeAlias = Literal["estimate", "correlated", "bias-correction"]
PriorPreset: TypeAlias = Literal["pc", "paper"]
TransformName: TypeAlias = Literal["log", "sqrt", "boxcox"]
FamilyName: TypeAlias = Literal[
    "gaussian", "student_t", "poisson", "negative_binomial", "binomial", "gamma", "tweedie"
]
SupportName: TypeAlias = Literal["points", "cells"]
DepthNames: TypeAlias = str | tuple[str, str] | list[str]
MeanName: TypeAlias = Literal["zero", "constant", "linear"]
Quantity: TypeAlias = Literal["sd", "range", "nugget"]

Names: TypeAlias = str | Sequence[str]
Coords: TypeAlias = Names | Mapping[str, Sequence[str]]

Numbers: TypeAlias = float | Sequence[float] | Array | xr.DataArray
# One number for all variables, or one each.
PerVariable: TypeAlias = Numbers | Mapping[str, float]
# One number for all pairs of variables, or a p × p matrix.
PerPair: TypeAlias = Numbers | Sequence[Sequence[float]]


@dataclass(frozen=True)
class MeanTerm:
    """A term of a mean, as the function `kind` of `xspde.terms` makes it from a column's `name`."""

    kind: str
    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise SPDETypeError(
                f"terms.{self.kind} was given a {type(self.name).__name__}.",
                "Give one column's name.",
            )

    def __repr__(self) -> str:
        return f"xspde.terms.{self.kind}({self.name!r})"


# One variable's mean: by its name, or as a list of covariates and other terms.
Terms: TypeAlias = MeanName | Sequence[str | MeanTerm]
Mean: TypeAlias = Terms | Mapping[str, Terms]
# A column's name, a raster, a table of cells, or a file or a folder of rasters.
Layer: TypeAlias = str | os.PathLike[str] | xr.DataArray | xr.Dataset | pd.DataFrame
Layers: TypeAlias = Layer | Sequence[Layer] | pd.Index
# A mapping gives each variable its own, or else gives rasters their names.
Covariates: TypeAlias = Layers | Mapping[str, Layers]
Transforms: TypeAlias = TransformName | Mapping[str, TransformName | None]
Families: TypeAlias = FamilyName | Mapping[str, FamilyName]
# The name of a variable that says something of each value, for all variables or for some.
Companions: TypeAlias = str | Mapping[str, str | None]
# A number, or the wish to have it estimated.
Estimable: TypeAlias = float | Literal["estimate"]
Nugget: TypeAlias = NuggetKind | Numbers | Mapping[str, Estimable]
Nu: TypeAlias = Numbers | Estimable | Sequence[Estimable] | Mapping[str, Estimable]
# Those that follow a smooth surface, or for each its covariates or True for such a surface.
Varying: TypeAlias = Quantity | Sequence[Quantity] | Mapping[Quantity, Names | bool]
Thresholds: TypeAlias = Numbers | Mapping[str, Numbers]
Statistic: TypeAlias = Literal["mean", "total"]

Seed: TypeAlias = int | np.random.Generator | None
FoldKind: TypeAlias = Literal["loo", "site", "random", "block", "time", "station", "target"]
Folds: TypeAlias = (
    FoldKind | str | int | xr.DataArray | xr.Dataset | pd.Series | Array | Sequence[object]
)
ChunkSize: TypeAlias = int | Literal["auto"] | tuple[int, ...]
Chunks: TypeAlias = ChunkSize | Mapping[Hashable, ChunkSize]
