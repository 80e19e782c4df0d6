"""The options of `fit` in plain words. The form, its code and its messages all read this table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

# A value of `varying` that stands for the ticked covariates.
SD_FOLLOWS_COVARIATES = "sd follows covariates"


@dataclass(frozen=True, eq=False)
class Option:
    """A keyword's menu. `choices` maps words to values, and `takes_column` adds the columns."""

    keyword: str
    label: str
    tip: str
    choices: Mapping[str, object] = field(default_factory=dict)
    takes_column: bool = False
    needs: Literal["times", "variables"] | None = None  # several of these


OF_A_VARIABLE = (
    Option(
        "family",
        "Kind of values",
        "What sort of measurement this is. Counts and presences need their own kind of noise.",
        {
            "Ordinary measurements": "gaussian",
            "Measurements with outliers": "student_t",
            "Counts": "poisson",
            "Counts that clump": "negative_binomial",
            "Present or absent, or k out of n": "binomial",
            "Positive amounts": "gamma",
            "Amounts with true zeros": "tweedie",
        },
    ),
    Option(
        "transform",
        "Transform",
        "Skewed values are modelled better on another scale. The maps come back in your units.",
        {
            "None": None,
            "Logarithm": "log",
            "Square root": "sqrt",
            "The best power (Bounds–Cox)": "boxcox",
        },
    ),
    Option(
        "censored",
        "Limits",
        "Values such as <0.5 are taken as limits by themselves. Choose a column that is 1 where a "
        "value is a detection limit, or say that a zero means too little to measure, as for rain.",
        {"Zeros are too little to measure": "zeros", "Take limits as plain values": None},
        takes_column=True,
    ),
    Option(
        "error",
        "Known error",
        "The column with each value's standard deviation, if the instrument gives one.",
        takes_column=True,
    ),
    Option(
        "exposure",
        "Effort",
        "The column with the time or the area that each count took. Maps are then for one unit.",
        takes_column=True,
    ),
    Option(
        "trials",
        "Out of",
        "The column with the number that were tested, where a value is how many were positive.",
        takes_column=True,
    ),
)

OF_THE_MODEL = (
    Option(
        "mean",
        "Trend",
        "The level about which the field varies. Ticked covariates replace this choice.",
        {"A constant": "constant", "A slope across the map": "linear", "Zero": "zero"},
    ),
    Option(
        "nu",
        "Smoothness",
        "How smooth the field is at short distances: the Matérn ν.",
        {
            "Estimate it": "estimate",
            "Rough (0.5, exponential)": 0.5,
            "Usual (1)": 1,
            "Fairly smooth (1.5)": 1.5,
            "Smooth (2)": 2,
            "Very smooth (3)": 3,
        },
    ),
    Option(
        "nugget",
        "Noise",
        "The nugget: the measurement error, and variation over very short distances.",
        {"Estimate it": "estimate", "Shared by a site's variables": "correlated", "None": 0},
    ),
    Option(
        "scales",
        "Scales",
        "Two scales suit a broad pattern with fine detail on top.",
        {"One": 1, "Two": 2, "Three": 3},
    ),
    Option(
        "anisotropic",
        "Directions",
        "Whether values stay alike for longer in one direction, as along a valley or a current.",
        {"All alike": False, "Stretched along one": True},
    ),
    Option(
        "varying",
        "Regions",
        "Whether some parts of the map vary more, or over shorter distances, than others.",
        {
            "All alike": None,
            "The spread differs": "sd",
            "The noise differs": "nugget",
            "The spread and the noise differ": ["sd", "nugget"],
            "The range differs": "range",
            "All three differ": ["sd", "range", "nugget"],
            "The spread follows the covariates": SD_FOLLOWS_COVARIATES,
        },
    ),
    Option(
        "screen",
        "Gross errors",
        "What to do with a lone value that is grossly unlike its neighbours.",
        {"Set them aside": True, "Use every value": False},
    ),
    Option(
        "calibrate",
        "Intervals",
        "With few sites the model itself is uncertain, which should widen the intervals.",
        {"Allow for an uncertain model": True, "Take the model as certain": False},
    ),
    Option(
        "structure",
        "Link of variables",
        "How the variables inform one another.",
        {
            "Correlated": "matern",
            "Independent": "independent",
            "Each drives the later ones": "triangular",
            "All drive one another": "full",
            "Correlated, with one range": "parsimonious",
            "A pair, with a range of its own": "bivariate",
        },
        needs="variables",
    ),
    Option(
        "asymmetric",
        "Offset of patterns",
        "Whether one variable's pattern lies displaced from another's, as downwind of it.",
        {"They line up": False, "They are displaced": True},
        needs="variables",
    ),
    Option(
        "replicate_mean",
        "Level in time",
        "Whether all the times vary about one mean, or each about its own.",
        {"One for all times": "shared", "Each time has its own": "separate"},
        needs="times",
    ),
    Option(
        "season",
        "Seasons",
        "A yearly cycle in the mean. It needs dates.",
        {"None": None, "A simple wave": 1, "Two waves": 2, "Three waves": 3},
        needs="times",
    ),
    Option(
        "persistent",
        "Lasting pattern",
        "Whether some places are always high or low, as mountains are always cold.",
        {"Yes": True, "No": False},
        needs="times",
    ),
    Option(
        "prior",
        "Prior",
        "A mild preference for a simple field steadies a fit to few values.",
        {"None": None, "Prefer a simple field": "pc"},
    ),
    Option(
        "method",
        "Computation",
        "A mesh is quick for many sites. Without one the fit is exact, for a few thousand values.",
        {"On a mesh": "sparse", "Without a mesh": "dense"},
    ),
    Option(
        "max_nodes",
        "Size of the mesh",
        "The most nodes that a mesh may have. Fewer are quicker, and show less detail.",
        {f"Up to {count:,} nodes": count for count in (2_000, 10_000, 50_000, 250_000)},
    ),
)

# These are keywords of `read_stations`.
_IF_WRONG = "If the preview looks wrong"
OF_THE_FILE = (
    Option("decimal", "Decimal mark", _IF_WRONG, {"Point (1,250.5)": ".", "Comma (1.250,5)": ","}),
    Option(
        "dayfirst",
        "Dates",
        _IF_WRONG,
        {"The day comes first": True, "The month comes first": False},
    ),
    Option(
        "delimiter",
        "Separator",
        _IF_WRONG,
        {"Comma": ",", "Semicolon": ";", "Tab": "\t", "Space": " ", "Bar": "|"},
    ),
    Option(
        "encoding",
        "Text encoding",
        _IF_WRONG,
        {
            "Unicode": "utf-8",
            "Western European": "cp1252",
            "Central European": "cp1250",
            "Cyrillic": "cp1251",
            "Greek": "cp1253",
            "Turkish": "cp1254",
            "Chinese": "gb18030",
            "Japanese": "cp932",
            "Korean": "cp949",
        },
    ),
)

BY_KEYWORD = {option.keyword: option for option in (*OF_A_VARIABLE, *OF_THE_MODEL, *OF_THE_FILE)}


def words_for(option: Option, value: object) -> str | None:
    """The words of the choice that has a value, if there is one."""
    for words, choice in option.choices.items():
        if choice == value and isinstance(choice, bool) == isinstance(value, bool):
            return words
    return None
