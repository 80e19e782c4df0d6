"""The files that agencies and programs write, other than plain CSV."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

import xspde


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return xspde.read_stations(io.BytesIO(content), **options)


def columns(ds):
    return {name: [None if v != v else v for v in ds[name].values.tolist()] for name in ds}


@pytest.mark.parametrize("title", ["Northern pit samples", "Pit", "x, y; 2020", ""])
@pytest.mark.parametrize("count", ["3", " 3  2 1 1"])
def test_gslib(title, count):
    ds = read(f"{title}\n{count}\nx\ny\nGold grade\n 1.5 2 0.1E+01\n3\t4\t-999\n", na_values=-999)
    assert columns(ds) == {"x": [1.5, 3], "y": [2, 4], "Gold grade": [1, None]}


def test_geo_eas_has_units_and_refuses_a_short_row():
    content = "Soil\n3\nEasting   feet\nNorthing  feet\nLead\n1,2,3\n4,5,6\n"
    ds = read(content)
    assert ds.Easting.units == "feet" and list(ds.Lead) == [3, 6] and not ds.Lead.attrs
    with pytest.raises(ValueError, match=r"GSLIB.*line 8 has 2"):
        read(content + "7 8\n")


def test_a_year_under_a_title_is_not_gslib():
    assert columns(read("Survey\n2\nx,y\n1,2\n3,4\n")) == {"x": [1, 3], "y": [2, 4]}


RDB = (
    "site_no\tdec_lat_va\tremark_cd\tresult_va\n15s\t16s\t1s\t12n\n01\t38.5\t<\t.5\n02\t39\tE\t.7\n"
)


def test_rdb_with_its_limits_and_several_sites():
    ds = read('# "A note, of many\n' * 400 + RDB + "#\n" + RDB)
    assert columns(ds.isel(station=[0, 3])) == {
        "site_no": ["01", "02"],
        "dec_lat_va": [38.5, 39],
        "remark_cd": ["<", "E"],
        "result_va": [0.5, 0.7],
        "result_va_censored": [1, 0],
    }
    wide = read(RDB.replace("remark_cd", "r00618").replace("result_va", "p00618"))
    assert list(wide.p00618_censored) == [1, 0]
    with pytest.raises(ValueError, match=r"another table.*line 5"):
        read(RDB + RDB.replace("result_va", "flow"))


def test_signs_in_a_column_of_their_own_are_pointed_at():
    with pytest.warns(xspde.SPDEWarning, match="'sign' has signs such as '<'"):
        read("x,y,sign,u\n1,2,<,0.5\n3,4,,2\n")


ROWS = "  1.5  2.0 Bad Berg, See    7\n 13.5  4.0 Alt          \n  5.0 16.0 Neuenkirchen    19\n"


@pytest.mark.parametrize(
    "top",
    [
        "    x    y name             u\n----- ---- -------------- ---\n",
        "A list of 2020\n\nx y name u\n===== ==== ============== ===\n",
        "x y name u\n--------- --- ---- -\n",
        "x y name u\n",
    ],
    ids=["ruled", "a loose header", "a rule that misses the columns", "no rule"],
)
def test_aligned_columns(top):
    assert columns(read(top + ROWS)) == {
        "x": [1.5, 13.5, 5],
        "y": [2, 4, 16],
        "name": ["Bad Berg, See", "Alt", "Neuenkirchen"],
        "u": [7, None, 19],
    }


def test_an_underlined_title_over_commas():
    assert columns(read("Soil lead\n---- ----\nx,y\n1,2\n3,4\n")) == {"x": [1, 3], "y": [2, 4]}


def test_a_long_title_over_blanks_is_no_header():
    assert list(read("Lead in the soil of Bern\na b u\n1 2 3\n4 5 6\n")) == ["a", "b", "u"]


@pytest.mark.parametrize("top", ["# x y u\n", "# my soil\nx y u\n", "# Soil\n# x y u\n"])
def test_a_comment_over_blanks(top):
    assert columns(read(top + "1,5 2 3\n4,5 5 6\n")) == {"x": [1.5, 4.5], "y": [2, 5], "u": [3, 6]}


def test_an_empty_cell_between_blanks_shifts_no_column():
    ds = read("x y  u  v\n1 2 10 20\n3 4    40\n")
    assert columns(ds[["u", "v"]]) == {"u": [10, None], "v": [20, 40]}
    with pytest.warns(xspde.SPDEWarning, match="lack a cell, first line 3"):
        read("x y u v\n1 2 10 20\n3.5 4.5 40\n")


@pytest.mark.parametrize("delimiter", ",;|\t")
@pytest.mark.parametrize("mark", ",;|")
@pytest.mark.parametrize("third", ["u", "2020"])
def test_another_delimiter_in_a_remark(delimiter, mark, third):
    remark = f"dried{mark} sieved" if mark != delimiter else "dried"
    rows = [["x", "y", third, "method"], *[["1.5", "2", "3", remark]] * 5]
    ds = read("\n".join(map(delimiter.join, rows)))
    assert list(ds) == rows[0] and list(ds.method) == [remark] * 5


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("count", [1, 3000])
def test_signs_survive_in_any_unicode(encoding, count):
    ds = read(("x,y,u\n" + "1.1,2.2,3.3\n" * count + "−1.5,2,≤0.5\n").encode(encoding))
    assert (ds.x[-1], ds.u[-1], ds.u_censored[-1]) == (-1.5, 0.5, 1)


@pytest.mark.parametrize("name", ["Genève", "São João", "µg ‰", "Tromsø", "Bern’s"])
def test_western_names(name):
    with pytest.warns(xspde.SPDEWarning, match="Windows-1252"):
        assert read(f"n,x,y\n{name},1.5,2.5\n".encode("cp1252")).n[0] == name


def workbook(cells, number_format="General", stored=b"<v />"):
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(["x", "y", "u"])
    for k, cell in enumerate(cells):
        book.active.append([k, 2, cell])
    book.active["C2"].number_format = number_format
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            target.writestr(name, part.replace(b"><f>2*3</f><v />", stored))
    return edited.getvalue()


@pytest.mark.parametrize(("stored", "value"), [(b"", "missing"), (b"0", "0")])
def test_formulas_that_were_never_computed(stored, value):
    with pytest.warns(xspde.SPDEWarning, match=f"1 formula.*C3.*read as {value}"):
        read(workbook([1, "=2*3"], stored=b"><f>2*3</f><v>%s</v>" % stored))


@pytest.mark.parametrize(
    ("stored", "value"), [(b"><f>2*3</f><v>6</v>", 6), (b' t="str"><f>""</f><v></v>', np.nan)]
)
def test_computed_formulas(stored, value):
    content = workbook([1, "=2*3"], stored=stored)
    np.testing.assert_array_equal(read(content).u, [1, value])


@pytest.mark.parametrize("number_format", ['"<"0.0', r"\<0.0"])
def test_a_limit_that_only_the_format_shows(number_format):
    ds = read(workbook([0.5, 2], number_format))
    assert list(ds.u) == [0.5, 2] and list(ds.u_censored) == [1, 0]
