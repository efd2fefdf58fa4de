"""Tables as people save them."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest

from ..helpers import lapack

CLEAN = """\
size,town,price
1200.5,Zürich,3.25
-80,Genève,1.5
0.25,"Bern, BE",-2
2500,Zürich,4
"""
FRAME = pd.read_csv(io.StringIO(CLEAN))
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")
GOOD = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 1),
    "capitals": CLEAN.replace("price", "PRICE"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    **{f"separator {s!r}": FRAME.to_csv(index=False, sep=s) for s in "\t;| "},
    "padded": CLEAN.replace("\n", " \n").replace(",Z", ", Z"),
    "decimal commas": GERMAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": GERMAN.replace("1200", "1.200").replace("2500,0", "2.500"),
    "money": CLEAN.replace("1200.5", '"$1,200.50"').replace("-80", "($80)"),
    "percentages": FRAME.assign(size=[f"{100 * v:g}%" for v in FRAME["size"]]).to_csv(index=False),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("2500", '"2,500"'),
    "stated separator": "sep=;\n" + GERMAN,
    "title": "Prices, 2024\n\nprice\n" + CLEAN,
    "padded title": "Prices;;\nExported;today;\n;;\n" + GERMAN + ";;\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "index": FRAME.to_csv(),
    "index saved twice": "Unnamed: 0" + FRAME.to_csv(),
    "row names": FRAME.to_csv()[1:],
    "parquet": FRAME.set_axis([3, 1, 4, 5]).astype({"town": "category"}).to_parquet(),
}


@pytest.mark.parametrize("name", GOOD)
def test_each_reads_like_the_clean_table(rcgls, name):
    status, _, said = rcgls(
        "solve a --target-column price --fit-intercept --out m.npz", a=GOOD[name]
    )
    assert (status, said) == (0, "")
    model, A = np.load("m.npz"), pd.get_dummies(FRAME.drop(columns="price"), dtype=float)
    np.testing.assert_allclose(model["x"], lapack(A, FRAME["price"].to_numpy(), 1, True)[0])
    assert model["feature_names"].tolist() == ["size", "town", "town", "town"]
    assert model["categories"].tolist() == ["", "Bern, BE", "Genève", "Zürich"]


BAD = [
    (CLEAN.replace("-80", ""), "line 3, column 'size': the value is missing"),
    ("Title\n\n" + CLEAN.replace("-80", "NA"), "line 5, column 'size': the value is missing"),
    (CLEAN.replace("Genève", ""), "line 3, column 'town': the value is missing"),
    (CLEAN.replace("Genève", "NA"), "line 3, column 'town': 'NA' may be .* --categorical"),
    (CLEAN.replace("-80", "8O"), "line 3, column 'size': '8O' is not a finite number"),
    (CLEAN.replace("-80", "1e999"), "line 3, column 'size'"),
    (CLEAN + CLEAN, "line 6, column 'price'"),
    (CLEAN.replace("1.5", "1,5"), "line 3: it has 4 cells"),
    (CLEAN + "Source: the land registry\n", "line 6: it has 1 cells"),
    (CLEAN + "Total,all,6.75\n", "line 6, column 'size'"),
    (CLEAN.replace("town", "size"), "line 1: column 2 repeats"),
    (CLEAN.replace("price", "prices"), "did you mean 'prices'"),
    ("x;price\n1,234;2\n5,678;3\n", "line 2, column 'x': '1,234' may be 1234 or 1.234"),
    ("x;price\n1.234;2\n5;3\n", "line 2, column 'x': '1.234' may be .* --decimal"),
    ("x;price\n1.5;2\n2,5;3\n3.5;4\n", "line 3, column 'x'"),
    ("x,price\n1,low\n2,high\n", "line 2, column 'price': .* --classify"),
    ("x,price\n", "no data"),
    (FRAME.assign(size=[1, 2, None, 4]).to_parquet(), "row 3, column 'size': the value is missing"),
    (GOOD["parquet"][:-20], "a: "),
]


@pytest.mark.parametrize(("content", "message"), BAD, ids=[message for _, message in BAD])
def test_a_fault_is_named(rcgls, content, message):
    status, _, said = rcgls("solve a --target-column price", a=content)
    assert status == 2 and re.search(message, said), said


def test_categories_that_look_alike(rcgls):
    status, _, said = rcgls("solve a --target-column price", a=CLEAN + "1,ZÜRICH.,2\n")
    assert status == 0 and "line 6, column 'town': 'ZÜRICH.' and 'Zürich'" in said


def test_labels_that_look_alike(rcgls):
    command = "solve a --target-column town --classify"
    assert "'ZÜRICH.' and 'Zürich'" in rcgls(command, a=CLEAN + "1,ZÜRICH.,2\n")[2]


def test_flags_settle_what_is_ambiguous(rcgls):
    table = "id;x;code;price\n;1,234;7;2\n;5,678;NA;3\n"
    flags = "--target-column price --drop id --categorical code --out m.npz --decimal"
    for mark, scale in ((",", 1), (".", 1000)):
        assert rcgls(f"solve a {flags} {mark}", a=table)[0] == 0
        A = np.column_stack([scale * np.array([1.234, 5.678]), np.eye(2)])
        np.testing.assert_allclose(np.load("m.npz")["x"], lapack(A, np.array([2, 3]), 1)[0])


def test_no_header_and_targets_in_a_file_of_their_own(rcgls):
    expected = lapack([[1, 2], [4, 6.5], [7, 7]], np.array([3, 5, 9]), 1)[0]
    files = {"a": "1,2,3\n4,6.5,5\n7,7,9\n".replace("1,", "1.0,"), "b": "y\n3\n5\n9\n"}
    for flags in ("--target-column 3", "--drop 3 --target b"):
        assert rcgls(f"solve a {flags} --out m.npz", **files)[0] == 0
        np.testing.assert_allclose(np.load("m.npz")["x"], expected)


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1251", ["Москва", "Нижний Новгород", "Казань"]),
        ("shift_jis", ["とうきょう", "おおさか"]),
    ],
)
def test_other_alphabets(rcgls, encoding, towns):
    table = ("town,y\n" + "".join(f"{town},1\n" for town in 9 * towns)).encode(encoding)
    for flags in ("", f"--encoding {encoding}"):
        assert rcgls(f"solve a --target-column y --out m.npz {flags}", a=table)[0] == 0
        assert np.load("m.npz")["categories"].tolist() == sorted(towns)


def test_real_tables(rcgls, data):
    wine = pd.read_csv(data / "winequality-red.csv", sep=";")
    assert rcgls(f"solve {data}/winequality-red.csv --target-column quality --out m.npz")[0] == 0
    expected = lapack(wine.drop(columns="quality"), wine["quality"].to_numpy(), 1)[0]
    np.testing.assert_allclose(np.load("m.npz")["x"], expected)
    command = f"solve {data}/california_housing.csv --target-column median_house_value"
    assert "line 292, column 'total_bedrooms'" in rcgls(command)[2]
    assert "ocean_proximity (5)" in rcgls(f"{command} --drop total_bedrooms")[1]
