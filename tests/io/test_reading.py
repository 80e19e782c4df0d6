import io

import numpy as np
import openpyxl
import pytest

import xspde

PLAIN = "name,Lon,LAT,T\nZürich,8.55,47.375,-1.5\nBern,7.4,46.9,\nSion,7.36,46.2,1250.25\n"
COMMAS = PLAIN.replace(",", ";").replace(".", ",")


def read(content, **options):
    return xspde.read_stations(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = "Notes come first"
    page = book.create_sheet("data")
    rows = [["Survey"], [], ["name", "Lon", "LAT", "T"], ["Zürich", 8.55, 47.375, "-1,5"]]
    for row in [*rows, ["Bern", 7.4, 46.9, "#N/A"], [], ["Sion", 7.36, 46.2, 1250.25]]:
        page.append(row)
    book.save(buffer)
    return buffer.getvalue()


FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "old line ends": PLAIN.replace("\n", "\r"),
    "decimal commas": COMMAS,
    "Excel's hint": "sep=;\r\n" + COMMAS,
    "quoted decimal commas": "\n".join(
        ",".join(f'"{c}"' for c in line.split(";")) for line in COMMAS.split()
    ),
    "thousands": COMMAS.replace("1250", "1.250"),
    "spaced thousands, true minus": COMMAS.replace("1250", "1\u202f250").replace("-", "−"),
    "title and footnote": "Survey of 2020, by canton\n,,,\n\n"
    + PLAIN
    + ",,,\nSource: MeteoSwiss\n",
    "comments": "# x and y, in degrees\n# " + PLAIN,
    "repeated header": PLAIN.replace("Bern", "name,Lon,LAT,T\nBern"),
    "spaces": PLAIN.replace("46.9,", "46.9,NA").replace(",", "   "),
    "padding and trailing delimiters": PLAIN.replace(",", " , ").replace("\n", ",\n"),
    "hemispheres": PLAIN.replace("47.375", "47.375°N"),
    "accountants' minus, wide digits": PLAIN.replace("-1.5", "(1.5)").replace("7.4", "７.４"),
    "decomposed accents": PLAIN.replace("ü", "u\u0308"),
    "xlsx": workbook(),
} | {mark: PLAIN.replace("46.9,", f"46.9,{mark}") for mark in ("NA", "n/a", "-", "NULL", "#N/A")}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    ds = read(FORMS[form])
    assert list(ds) == ["name", "Lon", "LAT", "T"] and list(ds["name"].values) == [
        "Zürich",
        "Bern",
        "Sion",
    ]
    np.testing.assert_array_equal(
        [ds.Lon, ds.LAT, ds["T"]],
        [[8.55, 7.4, 7.36], [47.375, 46.9, 46.2], [-1.5, np.nan, 1250.25]],
    )
    assert ds.spde.grid().geometry == "sphere"


def test_a_code_page_is_guessed_aloud_or_given():
    with pytest.warns(xspde.SPDEWarning, match="Windows-1252.*Zürich"):
        assert read(PLAIN.encode("cp1252"))["name"][0] == "Zürich"
    assert (
        read(PLAIN.replace("Zürich", "Сочи").encode("cp1251"), encoding="cp1251")["name"][0]
        == "Сочи"
    )


def test_units_identifiers_and_own_marks(tmp_path):
    (tmp_path / "a.csv").write_text(
        "station,x,y,u\n,(km),(km),K\n007,1,2,-999\n012,3,4,M\n100,5,6,7\n"
    )
    ds = xspde.read_stations(tmp_path / "a.csv", na_values=[-999, "M"])
    assert (ds.x.units, ds.u.units, ds.station[0]) == ("km", "K", "007")
    np.testing.assert_array_equal(ds.u, [np.nan, np.nan, 7])


def test_a_row_of_totals_is_no_station():
    with pytest.warns(xspde.SPDEWarning, match="Line 5 sums up"):
        assert read(PLAIN + "Total,23.31,140.475,1248.75\n").sizes == {"station": 3}


def test_an_ambiguous_mark_is_asked_about():
    content = "x;y;u\n1;2;1,250\n3;4;2,500\n"
    with pytest.raises(ValueError, match="Line 2: '1,250' in the column 'u' is ambiguous"):
        read(content)
    assert read(content, decimal=",").u[0] == 1.25 and read(content, decimal=".").u[0] == 1250


def test_a_stray_word_is_pointed_at():
    with pytest.warns(xspde.SPDEWarning, match="'T' is read as text.*'lost' in line 3"):
        assert read(PLAIN.replace("46.9,", "46.9,lost"))["T"][1] == "lost"


@pytest.mark.parametrize("stray", [b"B\xe9rn", b"Bern\xa0", b"Bern\x81"])
def test_a_stray_byte_in_utf8_is_reported_and_changes_no_number(stray):
    content = PLAIN.encode().replace(b"Bern", stray)
    with pytest.warns(xspde.SPDEWarning, match="not UTF-8.*ZÃ¼rich"):
        np.testing.assert_array_equal(read(content)["T"], [-1.5, np.nan, 1250.25])
    with pytest.raises(ValueError, match="not valid utf-8"):
        read(content, encoding="utf-8")


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("Её Сочи Москва", "cp1251"), ("联通 北京 上海", "gbk"), ("通州", "gbk")],
)
def test_a_code_page_that_is_partly_utf8_by_chance(names, encoding):
    with pytest.warns(xspde.SPDEWarning, match="not UTF-8, and is read as Windows-1252"):
        read(PLAIN.replace("Zürich", names).encode(encoding))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("x,y,u\n", "no rows"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("x,y,u\n1,2,3\n1,2,3,5\n", "Line 3 has 4 cells"),
        ("x,y,u,u\n1,2,3,4\n", "named 'u'"),
        (b"\x89HDF\r\n", "open_dataset"),
        (b"PK\x03\x04 broken", "damaged workbook"),
    ],
)
def test_refusals(content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_one_mark_for_missing_values_may_be_a_numpy_number():
    ds = read("x,y,u\n1,2,-999\n2,3,4.5\n", na_values=np.int64(-999))
    np.testing.assert_array_equal(ds.u, [np.nan, 4.5])
