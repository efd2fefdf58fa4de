"""Headers, comments and separators: the right rows and the right target, or a refusal."""

import io

import numpy as np
import pandas as pd
import pytest

from rcgls_gpu.cli import _delimited

from ..helpers import lapack

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.random(40).round(3), RNG.integers(1, 6, 40)])
Y = (X @ [2, 1] + RNG.random(40)).round(3)
KINDS = RNG.choice(list("FIM"), 40)


def lines(pattern):
    rows = enumerate(zip(*X.T, Y, KINDS, strict=True))
    return "".join(pattern.format(i=i, a=a, b=int(b), y=y, k=k) + "\n" for i, (a, b, y, k) in rows)


def savetxt(**options):
    text = io.StringIO()
    np.savetxt(text, np.column_stack([X, Y]), **options)
    return text.getvalue()


COMMAS, SPACES = lines("{a},{b},{y}"), lines("{a} {b} {y}")
NAMED = {
    "comments everywhere": '# by a, b, y\n# 5" wide\na,b,y\n# 1, 2, 3\n' + COMMAS + "#1,2,3\n# end",
    "comments after cells": "a,b,y\n" + lines("{a},{b},{y} # row {i}, checked"),
    "comments after spaces": "a b y\n" + SPACES.replace("\n", " #checked twice\n", 3),
    "a comment that names the target": "# predicts column y\na b y\n" + SPACES,
    "savetxt": savetxt(header="a b y"),
    "savetxt with commas": savetxt(header="a,b,y", delimiter=",", footer="done"),
    "savetxt with two separators": savetxt(header="a, b, y"),
    "savetxt with notes": savetxt(header="run 7\na b y\nm s kg"),
    "a name with a hash": "# of a,b,y\n" + COMMAS,
    "spaces and tabs": "a \tb y\n" + lines(" {a}\t\t{b} {y} "),
    "tabs, then spaces": "a\tb\ty\n" + SPACES.replace(" ", "\t", 76),
    "decimal commas and spaces": "a b y\n" + SPACES.replace(".", ","),
    "numbers for names": "400.5,401.5,y\n" + COMMAS,
    "double spacing": ("a,b,y\n" + COMMAS).replace("\n", "\r\r\n"),
    "markdown": "```md\n| a | b | y |\n|---|---|---|\n" + lines("| {a} | {b} | {y} |") + "```\n",
}
NUMBERED = {
    "numbers": (COMMAS, "3"),
    "names": (lines("id{i},{a},{b},{y}"), "4 --drop 1"),
    "times": (lines("2020-01-01 10:{i:02}:00,{a},{b},{y}"), "4 --drop 1"),
    "hours": (lines("2020-01-01 10:{i:02},{a},{b},{y}"), "4 --drop 1"),
    "quoted names": (lines('{y}   {a}  {b}\t"car {i}"'), "1 --drop 4"),
    "decimal commas": (SPACES.replace(".", ","), "3"),
    "a comment": (savetxt(header="made on Monday"), "3"),
    "a spreadsheet's error first": ("#DIV/0!,1,2.5\n" + COMMAS, "3 --skip-missing"),
}


def assert_fits(A):
    np.testing.assert_allclose(np.load("m.npz")["x"], lapack(A, Y, 1)[0], rtol=1e-5)


@pytest.fixture(params=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(_delimited, "_BLOCK_BYTES", 30)
        monkeypatch.setattr(_delimited, "_BLOCK_BYTES_A_COLUMN", 1)


@pytest.mark.parametrize("name", NAMED)
def test_the_header_is_found(rcgls, blocks, name):
    assert rcgls("solve a --target-column y --out m.npz", a=NAMED[name])[::2] == (0, "")
    assert_fits(X)


@pytest.mark.parametrize("name", NUMBERED)
def test_columns_without_a_header_are_numbered(rcgls, name):
    table, flags = NUMBERED[name]
    status, printed, said = rcgls(f"solve a --out m.npz --target-column {flags}", a=table)
    assert (status, said) == (0, "") and "no header" in printed
    assert ("1 of 41 rows" in printed) == ("--skip-missing" in flags)
    assert_fits(X)


def test_a_row_that_holds_the_targets_number_is_no_header(rcgls):
    assert 3 in X[:, 1]
    assert rcgls("solve a --target-column 3 --out m.npz", a=lines("{k},{a},{y},{b}"))[0] == 0
    A = np.column_stack([pd.get_dummies(KINDS), X])
    assert_fits(A)
    rcgls("predict m.npz a --out p.npy")
    np.testing.assert_allclose(np.load("p.npy"), A @ lapack(A, Y, 1)[0], rtol=1e-5)


def test_a_table_of_text_alone_has_no_header(rcgls):
    table = lines("{k},size {b}")
    assert "40 x 5" in rcgls("solve a --target-column 1 --classify", a=table)[1]


@pytest.mark.parametrize("first", ["M,,,", "#N/A,0.5,2,3", "M,#DIV/0!,2,3"])
def test_an_incomplete_first_row_is_no_title(rcgls, first):
    table = f"{first}\n" + lines("{k},{a},{b},{y}")
    status, _, said = rcgls("solve a --target-column 4", a=table)
    assert status == 2 and "line 1, column" in said and "missing" in said


def test_a_flag_settles_whether_there_is_a_header(rcgls):
    status, _, said = rcgls("solve a --target-column 3", a="1,2,3\n" + COMMAS)
    assert status == 2 and "give --header or --no-header" in said
    assert "41 x 2" in rcgls("solve a --target-column 3 --no-header")[1]
    rcgls("solve a --target-column 3 --header --out m.npz")
    assert_fits(X)
    assert "40 predictions" in rcgls("predict m.npz a --out p.npy")[1]


def test_a_stated_separator(rcgls):
    table = "a:b:y\n" + COMMAS.replace(",", ":")
    assert rcgls("solve a --target-column y --separator : --out m.npz", a=table)[0] == 0
    assert_fits(X)
    assert "40 predictions" in rcgls("predict m.npz a --out p.npy")[1]


def test_the_model_remembers_a_header_of_numbers(rcgls):
    rcgls("solve a --target-column 1 --header --out m.npz", a="2,3,1\n" + COMMAS)
    rcgls("predict m.npz a --out p.npy")
    np.testing.assert_allclose(np.load("p.npy"), X @ lapack(X, Y, 1)[0], rtol=1e-5)


def test_text_that_starts_with_a_hash(rcgls):
    command = "solve a --target-column y"
    status, printed, said = rcgls(command, a="colour,y\n" + lines("#ff000{b},{y}"))
    assert (status, said) == (0, "") and "40 x 5" in printed
    table = "kind,y\n" + lines("{k},{y}")
    assert "40 x 3" in rcgls(command, a=table + "#M,200\n")[1]
    _, printed, said = rcgls(command, a=table + "#7,200\n")
    assert "41 x 4" in printed and "line 42 starts with # but is read as a row" in said


def test_line_numbers_count_every_line(rcgls, blocks):
    table = "# note\nk,y\n\n" + lines('"{k}\n\n{k}",{y}\n') + "# note\nM,x\n"
    number = table.count("\n")
    assert f"line {number}, column 'y': 'x'" in rcgls("solve a --target-column y", a=table)[2]
    table = "k,y\n" + lines("{k},{y}\n") + "M,x\n"
    assert "line 82, column 'y': 'x'" in rcgls("solve a --target-column y", a=table)[2]
