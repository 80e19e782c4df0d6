import pickle

import numpy as np
import pytest
import xarray as xr

import xspde
from xspde.common.messages import Argument, Message, Note, Phrase, SPDEKeyError, parts_of


def stations(**variables):
    x, y = np.random.default_rng(0).uniform(size=(2, 30))
    values = {name: ("site", own(x)) for name, own in variables.items()}
    return xr.Dataset(values, {"x": ("site", x), "y": ("site", y)})


def test_a_refusal_is_a_value_error_with_a_cause_names_and_a_remedy():
    with pytest.raises(ValueError, match="constant") as caught:
        stations(u=np.ones_like).spde.fit("u")
    error = caught.value
    assert error.names == ("u",) and "'u'" in error.cause and error.remedy
    assert str(error) == f"{error.cause} {error.remedy}"


def test_a_warning_has_the_same_fields_and_keeps_its_arguments():
    ds = stations(u=lambda x: np.random.default_rng(1).normal(size=30), bdl=lambda x: x > 0.8)
    with pytest.warns(xspde.SPDEWarning) as caught:
        ds.spde.condition(xspde.Model.from_matern(["u"], range=0.3, sd=1.0), nugget=0.1)
    (warning,) = (own.message for own in caught if "bdl" in own.message.names)
    assert Argument("censored", "bdl") in parts_of(warning.message.remedies[0])
    assert "censored='bdl'" in warning.remedy


def test_errors_and_notes_keep_their_parts_on_the_way_to_another_process():
    remedy = Phrase("Use ", Argument("nu", 2), ".")
    error = pickle.loads(pickle.dumps(SPDEKeyError("No 'u'.", remedy, names=["u"])))
    assert isinstance(error, KeyError)
    assert (error.cause, error.remedy, error.names) == ("No 'u'.", "Use nu=2.", ("u",))
    note = pickle.loads(pickle.dumps(Note(Message("Rough.", remedy), alarm=True)))
    assert note == "Rough. Use nu=2." and note.alarm and note.remedies[0].parts == remedy.parts
