import ast
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xspde
from xspde.common.messages import Argument, Message, Note, Phrase, SPDEKeyError, parts_of


def stations(**variables):
    x, y = np.random.default_rng(0).uniform(size=(2, 30))
    values = {name: ("site", make(x)) for name, make in variables.items()}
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
    (warning,) = (record.message for record in caught if "bdl" in record.message.names)
    assert Argument("censored", "bdl") in parts_of(warning.message.remedies[0])
    assert "censored='bdl'" in warning.remedy


def test_errors_and_notes_keep_their_parts_on_the_way_to_another_process():
    remedy = Phrase("Use ", Argument("nu", 2), ".")
    error = pickle.loads(pickle.dumps(SPDEKeyError("No 'u'.", remedy, names=["u"])))
    assert isinstance(error, KeyError)
    assert (error.cause, error.remedy, error.names) == ("No 'u'.", "Use nu=2.", ("u",))
    note = pickle.loads(pickle.dumps(Note(Message("Rough.", remedy), alarm=True)))
    assert note == "Rough. Use nu=2." and note.alarm and note.remedies[0].parts == remedy.parts


def test_no_message_of_the_library_hides_python_in_plain_words():
    def plain_words(node):
        if isinstance(node, ast.Constant):
            yield str(node.value)
        elif getattr(getattr(node, "func", None), "id", "") not in ("Code", "Argument"):
            for child in ast.iter_child_nodes(node):
                yield from plain_words(child)

    def is_message(node):
        if not isinstance(node, ast.Call):
            return False
        called = getattr(node.func, "id", getattr(node.func, "attr", ""))
        return re.fullmatch(r"warn|[Nn]ote|Message|Phrase|\w+Error", called)

    texts = [
        text
        for path in Path(xspde.__file__).parent.rglob("*.py")
        if not {"widgets", "linalg"} & set(path.parts)
        for node in filter(is_message, ast.walk(ast.parse(path.read_text())))
        for text in plain_words(node)
    ]
    assert len(texts) > 500
    assert [text for text in texts if re.search(r"\w=|\b(ds|fit)[.\[]\w|\(\)|autofit", text)] == []


@pytest.fixture(scope="module")
def given():
    ds = stations(u=np.sin, v=np.cos)
    model = xspde.Model.from_matern(["u", "v"], range=0.5, sd=1.0)
    return lambda ds=ds, **options: ds.spde.condition(model, nugget=0.1, method="dense", **options)


def names_in(call, *arguments, **options):
    with pytest.raises(ValueError) as caught:
        call(*arguments, **options)
    return caught.value.names


def test_a_comparison_names_the_variable_that_differs_and_not_the_fit(given):
    fits = {"old": given(), "new": given(stations(u=np.sin, v=np.exp))}
    assert names_in(xspde.compare, fits) == ("v",)


def test_a_missing_time_names_its_column(given):
    ds = stations(u=np.sin, v=np.cos).expand_dims(day=[1, 2])
    fit = given(ds.assign(height=ds.x * ds.day), mean=["height"])
    assert names_in(fit.plot, time=7) == ("day",)


def test_refused_arguments_name_their_variable(given):
    assert names_in(given().predict, exceed={"v": "high"}) == ("v",)
    assert names_in(given, family={"v": "gamma"}, transform={"v": "log"}) == ("v",)
