"""`describe`, and the findings that it shares with `fit` and the workbench."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspde
from xspde import SPDEWarning

MODEL = xspde.Model.from_matern("u", sd=1, range=40)


def survey(n=60, seed=0):
    rng = np.random.default_rng(seed)
    east, north = rng.random((2, n))
    u = np.sin(4 * east) + north + rng.normal(0, 0.2, n)
    return pd.DataFrame({"lon": 8 + east, "lat": 48 + north, "u": u})


def found(table, variables="u", **options):
    return {finding.kind: finding for finding in table.spde.describe(variables, **options).findings}


def test_it_says_what_the_data_are_taken_to_be():
    rows = pd.concat(
        [
            survey(20, day).assign(lon=survey(20).lon, lat=survey(20).lat, day=day)
            for day in (2, 4, 6)
        ]
    )
    rows = pd.concat([rows, rows[:3].assign(u=0.5)], ignore_index=True)
    ds = rows.assign(height=rows.lat**2, low=rows.u < 0.2, note="").to_xarray()
    ds.u.attrs["units"], ds.day.attrs["units"] = "mg/L", "hours"
    said = ds.spde.describe("u", time="day", mean=["height"], censored="low")
    expected = {
        "Coordinates": "lon from 8.*lat from 48.*km on the sphere",
        "System": "WGS 84",
        "Sites": "^20 have values",
        "Times": "3 label.*from 2 to 6.*linked in time.*step of 2 hours",
        "Depths": "one surface",
        "Repeats": "^3 site",
        "Covariates": "^height",
        "Limits": "^low",
        "Not used": "^note.$",
    }
    assert list(said.facts) == list(expected)
    for topic, pattern in expected.items():
        assert pd.Series(said.facts[topic]).str.contains(pattern).item(), said.facts[topic]
    counted = [63, (rows.u < 0.2).sum(), rows.u.min(), rows.u.median(), rows.u.max(), "mg/L"]
    assert said.variables.loc["u"].tolist() == counted
    assert not said.findings and "Nothing looks wrong" in repr(said)


def test_users_text_stays_text():
    name = "<b>$u$ (%)"
    table = survey().assign(**{name: np.linspace(5, 100, 60), "<i>": "x"})
    page = table.spde.describe(name)._repr_html_()
    assert "<b>" not in page and "<i>" not in page and "&lt;b&gt;" in page and "&lt;i&gt;" in page


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ((48.5, 8.5), r"row 7 \(lon 48.5, lat 8.5\).*swapped"),
        ((-8.5, 48.5), "row 7.*its lon had the other sign"),
        ((0, 0), "stands for no place.*row 7"),
        ((85, 48.5), r"far from all the others, such as row 7 \(lon 85, lat 48.5\)\. Correct"),
    ],
)
def test_a_stray_site_is_named_by_describe_fit_and_the_workbench(place, words):
    table = survey()
    table.loc[7, ["lon", "lat"]] = place
    (finding,) = table.spde.describe().findings
    with pytest.warns(SPDEWarning, match=words) as caught:
        fit = table.spde.condition(MODEL, nugget=0.2, method="dense")
    assert finding.serious and [str(w.message) for w in caught] == [finding]
    assert finding in pickle.loads(pickle.dumps(fit)).notes
    assert table.spde.fit_widget()._bench.data.findings == [finding]
    table.loc[7, "u"] = np.nan
    assert not found(table)


def test_a_second_patch_of_sites_is_no_warning():
    table = survey(100)
    table.loc[:5, "lon"] += 20
    assert not found(table)["stray"].serious
    table.spde.condition(MODEL, nugget=0.2, method="dense")


def test_what_a_fit_refuses_is_a_finding_and_the_rest_is_described():
    table = survey()
    table.loc[3, "lat"], table.loc[4, "u"], table.loc[5, "lon"] = 99, np.inf, np.nan
    said = table.spde.describe()
    assert {finding.kind for finding in said.findings} == {"infinite", "impossible", "unplaced"}
    assert said.variables.loc["u", "values"] == 57
    assert "constant" in found(survey().assign(u=1.0))[""]
    with pytest.raises(KeyError, match="'v'"):
        table.spde.describe("v")


@pytest.mark.parametrize("column", ["unit", "u_units", "U/UnitCode"])
def test_mixed_units_are_named_and_their_cure_converts(column):
    table = survey().assign(u=np.exp(survey().u))
    east = table.lon > 8.6
    mixed = table.assign(u=table.u * np.where(east, 1000, 1))
    ds = mixed.assign(**{column: np.where(east, "ug/L", "mg/L")}).to_xarray()
    finding = found(ds)["units"]
    assert finding.serious and finding.names == ("u", column) and "'ug/L'" in finding
    np.testing.assert_allclose(finding.cure.apply(ds).u, table.u)
    scope = {"ds": ds}
    exec(finding.cure.code, scope)
    np.testing.assert_allclose(scope["ds"].u, table.u)
    assert "two groups" in found(mixed)["units"]


def test_temperatures_in_two_units_are_converted_with_their_offset():
    table = survey().assign(unit=["°C", "°C", "°F"] * 20)
    ds = table.assign(u=table.u.where(table.unit == "°C", 32 + 1.8 * table.u)).to_xarray()
    mended = found(ds)["units"].cure.apply(ds)
    np.testing.assert_allclose(mended.u, table.u)
    assert not found(mended)
    assert found(ds.assign(v=2 * ds.u))["units"].cure is None  # the column may be that of v


@pytest.mark.parametrize(
    ("column", "labels"),
    [("unit", ["mg/L", "mg L-1"]), ("unit", list("ACFCDB")), ("depth_unit", ["m", "cm"])],
)
def test_other_columns_of_units_are_no_fault(column, labels):
    assert not found(survey().assign(**{column: np.resize(labels, 60)}))


@pytest.mark.parametrize(
    ("name", "attrs", "centre", "wraps"),
    [
        ("w", {"standard_name": "wind_from_direction", "units": "degree"}, 0, True),
        ("WindDir", {}, 0, True),
        ("aspect", {"units": "rad"}, 0, True),
        ("WindDir", {}, 200, False),
        ("dir", {"units": "W m-2"}, 0, False),
    ],
)
def test_directions_that_wrap_round(name, attrs, centre, wraps):
    ds = survey().to_xarray()
    degrees = (centre + 20 * (ds.u - 1)) % 360
    ds[name] = (np.radians(degrees) if attrs.get("units") == "rad" else degrees).assign_attrs(attrs)
    assert ("direction" in found(ds, name)) == wraps


def test_percentages_get_a_note_and_are_no_counts():
    table = survey()
    table["cover (%)"] = np.round(100 / (1 + np.exp(5 * (1 - table.u))))
    assert not found(table, "cover (%)")["percentage"].serious
    assert not found(table.assign(clay_pct=20 + 5 * table.u), "clay_pct")
    fit = table.spde.autofit("cover (%)", progress=False)
    assert "poisson" not in fit.code and "negative_binomial" not in fit.code
    assert any("exceed 100" in note for note in fit.notes)


def test_flags_without_their_limits():
    table = survey().assign(low=survey().u < 0.3)
    table["u"] = table.u.mask(table.low)
    with pytest.warns(SPDEWarning, match=f"'low' marks {table.low.sum()} row.*no value"):
        table.spde.condition(MODEL, nugget=0.2, method="dense", censored="low")


@pytest.mark.parametrize("column", ["top", "From (cm)", "pressure"])
@pytest.mark.parametrize("variables", ["u", None])
def test_horizons_and_casts_are_not_pooled_silently(column, variables):
    rng = np.random.default_rng(0)
    table = survey(30).loc[np.arange(120) // 4].reset_index(drop=True)
    table[column] = rng.uniform(5, 30, (30, 4)).cumsum(axis=1).ravel()
    table["u"] += table[column] / 50
    assert found(table, variables)["pooled"].names == (column,)
    # The same at each site but for a little, as a station's pressure is from report to report.
    table[column] = 1000 * table.lat + rng.normal(size=120)
    assert not any("Select one" in finding for finding in found(table, variables).values())


def test_the_heading_of_a_fit_counts_distinct_sites():
    table = pd.concat([survey(30), survey(30).assign(u=survey(30, 1).u)], ignore_index=True)
    assert "60 values at 30 sites" in repr(table.spde.condition(MODEL, nugget=0.2, method="dense"))


def _sites(design, n, rng):
    if design == "uniform":
        return rng.random((n, 2))
    if design == "thinning out":
        return rng.normal(size=(n, 2)) * rng.exponential(size=(n, 1)) ** 0.5
    if design == "transect":
        return rng.random((n, 1)) * [1, 0.6] + rng.normal(0, 0.002, (n, 2))
    centres = rng.random((6, 2))
    return centres[rng.integers(6, size=n)] + rng.normal(0, 0.02, (n, 2))


@pytest.mark.parametrize("design", ["uniform", "thinning out", "transect", "clusters"])
def test_clean_data_have_no_serious_finding(design):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        n = int(rng.choice([15, 60, 400]))
        x, y = _sites(design, n, rng).T
        z = rng.normal(size=n)
        columns = {"u": z, "lead": np.exp(1.5 * z), "n": rng.poisson(np.exp(z))}
        ds = xr.Dataset({name: ("site", column) for name, column in columns.items()})
        ds = ds.assign_coords(x=("site", x), y=("site", y))
        said = ds.spde.describe(transform={"lead": "log"}, family={"n": "poisson"})
        assert [finding for finding in said.findings if finding.serious] == [], seed


def projected(system, east, north):
    rows = survey()
    table = pd.DataFrame({"x": east + 1e4 * (rows.lon - 8), "y": north + 1e4 * (rows.lat - 48)})
    return xspde.read_stations(table.assign(u=rows.u), crs=system)


def test_a_projection_that_stretches_distances_is_noted():
    note = found(projected(3857, 0, 8.4e6))["distortion"]  # at latitude 60°
    assert "2.0 times" in note and not note.serious
    assert not found(projected(32632, 5e5, 5.4e6))


def test_a_system_in_degrees_over_metres_is_noted():
    ds = projected(4326, 5e5, 5.4e6)
    ds.x.attrs["units"] = ds.y.attrs["units"] = "m"
    assert "not used" in found(ds)["system"]


def test_limits_in_a_covariate_are_serious_and_flags_are_not_listed():
    cells = ["<0.5"] * 7 + [f"{1 + k / 10}" for k in range(53)]
    ds = xspde.read_stations(survey().assign(Cd=cells)).rename(Cd="cadmium")
    assert "7 limit(s)" in found(ds, mean=["cadmium"])["limits in covariate"]
    assert "censored" not in repr(ds.spde.describe("cadmium"))


def test_a_lost_sign_in_a_continental_network():
    rows = survey(300)
    rows = rows.assign(lon=-124 + 55 * (rows.lon - 8), lat=25 + 24 * (rows.lat - 48))
    rows.loc[7, ["lon", "lat"]] = 84.2, 35
    stray = found(rows)["stray"]
    assert stray.serious and "row 7" in stray and "lon had the other sign" in stray


@pytest.mark.parametrize("huge", [1e16, 1e20, 7e30, 9.96921e36])
def test_a_huge_value_is_the_only_suspect(huge):
    rows = survey()
    rows.loc[7, "u"] = huge
    (finding,) = rows.spde.describe("u").findings
    assert "has 1 value(s)" in finding and f"{huge:g}" in finding
