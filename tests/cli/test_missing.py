"""Missing values, the reported score, and the hint about an intercept."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model

from .test_predict import score

RNG = np.random.default_rng(0)
FULL = pd.DataFrame({"a": RNG.normal(size=60), "town": RNG.choice(["Bern", "Chur"], 60)})
FULL["y"] = 50 + 2 * FULL["a"] + RNG.normal(size=60)
HOLED = FULL.copy()
HOLED.loc[3, "a"] = HOLED.loc[7, "town"] = HOLED.loc[11, "y"] = np.nan
X = pd.get_dummies(FULL.drop(columns="y"), dtype=float)
COMPLETE = HOLED.notna().all(axis=1).to_numpy()
PEER = linear_model.Ridge().fit(X[COMPLETE], FULL["y"][COMPLETE])
SAVED = {repr(word): HOLED.to_csv(na_rep=word) for word in ("", "NA", "?", "#N/A")}
SAVED["parquet"] = HOLED.to_parquet()


@pytest.mark.parametrize("name", SAVED)
def test_incomplete_rows_are_skipped_and_predictions_keep_their_places(rcgls, name):
    command = "solve a --target-column y --fit-intercept --out m.npz"
    status, _, said = rcgls(command, a=SAVED[name])
    assert status == 2 and "--skip-missing" in said and "--drop" not in said
    printed = rcgls(f"{command} --skip-missing")[1]
    r2 = PEER.score(X[COMPLETE], FULL["y"][COMPLETE])
    assert "3 of 60 rows" in printed and score(printed, "R²") == pytest.approx(r2, 1e-5)

    expected = PEER.predict(X)
    expected[[3, 7]] = np.nan
    printed = rcgls("predict m.npz a --skip-missing --out p.npy")[1]
    rcgls("predict m.npz a --skip-missing --out p.csv")
    assert score(printed, "R²") == pytest.approx(r2, 1e-5)
    for found in (np.load("p.npy"), pd.read_csv("p.csv")["prediction"]):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("store", ["dense", "sparse"])
def test_skipping_rows_of_a_matrix_and_a_file_of_targets(rcgls, store):
    A = X.to_numpy(copy=True)
    A[[3, 7], 0] = np.nan
    if store == "dense":
        np.savez("A", A=A)
    else:
        sparse.save_npz("A", sparse.csr_array(A))
    command = "solve A.npz --target b --fit-intercept --skip-missing --out m.npz"
    assert rcgls(command, b=HOLED["y"].to_csv(index=False))[0] == 0
    np.testing.assert_allclose(np.load("m.npz")["x"], PEER.coef_, rtol=1e-4)


def test_a_dropped_column_may_have_gaps(rcgls):
    table = FULL.assign(note=np.nan).to_csv()
    assert "60 x 3" in rcgls("solve a --target-column y --drop note --skip-missing", a=table)[1]
    assert "'note' has no values" in rcgls("solve a --target-column y --skip-missing")[2]


def test_the_training_accuracy(rcgls):
    labels = np.where(FULL["y"] > 50, "high", "low")
    command = "solve a --target-column y --classify --fit-intercept"
    printed = rcgls(command, a=FULL.assign(y=labels).to_csv())[1]
    expected = linear_model.RidgeClassifier().fit(X, labels).score(X, labels)
    assert score(printed, "accuracy") == pytest.approx(expected, 1e-5)


def test_the_hint_needs_a_mean_far_from_zero(rcgls):
    command = "solve a --target-column y --drop town"
    assert "--fit-intercept" in rcgls(command, a=FULL.to_csv())[1]
    assert "hint" not in rcgls(f"{command} --fit-intercept")[1]
    assert "hint" not in rcgls(command, a=FULL.assign(y=FULL["y"] - 50).to_csv())[1]


SMALL = "t,x,y\nred,1,1\nblue,3,3\nred,4,4\nblue,1,1\n"


def test_a_row_of_empty_cells_keeps_its_place(rcgls):
    rcgls("solve a --target-column y --alpha 1e-9 --out m.npz", a=SMALL)
    rcgls("predict m.npz b --skip-missing --out p.npy", b="t,x\nred,2\n,\nblue,5\n,\n")
    np.testing.assert_allclose(np.load("p.npy"), [2, np.nan, 5, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("lines", "warns"), [(",\nblue,5", True), ("# 2,2\nblue,5", True), ("\nblue,5\n,", False)]
)
def test_predict_warns_of_a_skipped_line_that_could_be_a_row(rcgls, lines, warns):
    rcgls("solve a --target-column y --out m.npz", a=SMALL)
    status, _, said = rcgls("predict m.npz b", b=f"t,x\nred,2\n{lines}\n")
    assert status == 0 and ("line 3 is skipped" in said) == warns


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        ("x,y\n1,1\n#####,2\n3,3\n", 2, "'#####' is not a finite number"),
        ("x,y\n<0.5,1\n<0.5,2\n<0.5,3\n0.7,4\n0.9,5\n", 0, "numbers among text"),
        (",x,y\nBern,1,11\nChur,2,2\nBern,3,13\nChur,4,4\n", 0, "left out as an index"),
        ("x,y\n10%,1\n20,2\n30%,3\n", 0, "'20' is in other units"),
        ("x,y\n$10,1\n€20,2\n$30,3\n", 0, "'€20' is in other units"),
    ],
)
def test_doubtful_columns_are_named(rcgls, text, status, message):
    found, _, said = rcgls("solve a --target-column y --fit-intercept", a=text)
    assert found == status and message in said


@pytest.mark.parametrize("text", ["x,y\n10%,1\n0,2\n30%,3\n", ",x,y\na,$1,1\nb,2,2\nc,$3,4\n"])
def test_ordinary_columns_are_not(rcgls, text):
    assert rcgls("solve a --target-column y --fit-intercept", a=text)[::2] == (0, "")
