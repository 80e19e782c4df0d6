"""What every group of parameters promises to the optimiser, the summary and the stored file."""

import json

import numpy as np
import pytest
import reference

from xspde.fitting.problems import labels_of
from xspde.inputs.options import DataOptions
from xspde.inputs.reading import read_inputs
from xspde.parameters import vector
from xspde.parameters.group import Setup
from xspde.parameters.options import FitOptions

CASES = {
    "plain": {},
    "full": {"structure": "full"},
    "free noise": {"structure": "triangular", "noise_alpha": 1, "noise_kappa": "estimate"},
    "two scales": {"scales": 2, "anisotropic": True, "asymmetric": True},
    "correlated nugget": {"nugget": "correlated"},
    "free smoothness": {"nu": "estimate", "structure": "triangular", "scales": 2},
    "parsimonious": {"structure": "parsimonious"},
    "bivariate": {"structure": "bivariate"},
}


def test_the_cases_cover_every_group():
    for group in vector.GROUPS:
        assert any(group.is_wanted(FitOptions(**options)) for options in CASES.values())


@pytest.mark.parametrize("case", CASES)
def test_each_coordinate_moves_its_row_and_survives_storage(case):
    ds = np.exp(reference.simulated(n=30) / 3)
    ds["height"] = ds.x * ds.y
    varying = dict.fromkeys(["sd"] if case == "free noise" else ["sd", "range"], "height")
    inputs, _ = read_inputs(
        ds, DataOptions.parse(ds, None, transform={"v": "boxcox"}, varying=varying)
    )
    groups = vector.ParameterVector.for_fit(
        Setup(inputs.names, inputs.data, FitOptions(**CASES[case]))
    )
    theta = groups.start + np.random.default_rng(0).uniform(0.05, 0.2, len(groups.start))
    parameters = groups.build(theta)
    rows = vector.summary_rows(labels_of(inputs), parameters)

    for coordinate, step in zip(groups.coordinates, 0.1 * np.eye(len(theta)), strict=True):
        read = rows[coordinate.name].read
        assert read(groups.build(theta + step)) != pytest.approx(read(parameters))

    text = json.dumps(vector.store(parameters), default=np.ndarray.tolist)
    restored = vector.restore(json.loads(text))
    assert list(vector.summary_rows(labels_of(inputs), restored)) == list(rows)
    for row in rows.values():
        assert row.read(restored) == row.read(parameters)
