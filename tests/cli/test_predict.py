"""From a file to a model to predictions, against scikit-learn."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets, linear_model, metrics

STORED = Path(__file__).parents[1] / "stored"


def score(printed, name):
    return float(re.search(rf"^{name}: +(\S+)", printed, re.M)[1])


def libsvm(X, y, **options):
    file = io.BytesIO()
    datasets.dump_svmlight_file(X, y, file, **options)
    return file.getvalue()


@pytest.mark.parametrize("search", ["--alpha 0.1", "--alphas 0.01,1,100", "--alphas 0.01,1 --cv 4"])
def test_regression_matches_columns_by_name(rcgls, search):
    frame = datasets.load_diabetes(as_frame=True).frame
    frame["sex"] = np.where(frame["sex"] > 0, "f", "m")
    X, y = pd.get_dummies(frame.drop(columns="target")), frame["target"]
    alphas = [float(alpha) for alpha in search.split()[1].split(",")]
    peer = linear_model.RidgeCV(alphas, cv=4 if "cv" in search else None).fit(X[:300], y[:300])
    train, test = frame[:300].to_csv(), frame[300:].iloc[:, ::-1].assign(note="x").to_parquet()
    assert (
        rcgls(f"solve a --target-column target --fit-intercept {search} --out m.npz", a=train)[0]
        == 0
    )
    status, printed, said = rcgls("predict m.npz b --out p.csv", b=test)
    assert (status, said, np.load("m.npz")["alpha"]) == (0, "", peer.alpha_)
    expected = peer.predict(X[300:])
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], expected, rtol=1e-6)
    assert score(printed, "R²") == pytest.approx(metrics.r2_score(y[300:], expected), 1e-5)
    rmse = metrics.root_mean_squared_error(y[300:], expected)
    assert score(printed, "RMSE") == pytest.approx(rmse, 1e-5)
    printed = rcgls("predict m.npz b", b=frame[300:].drop(columns="target").to_csv())[1]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["prediction"], expected, rtol=1e-6)


@pytest.mark.parametrize("search", ["--alpha 3", "--alphas 3,3000 --cv 3"])
@pytest.mark.parametrize("names", [["b", "a", "c"], ["no", "yes", "no"], [-1, 1, 1], [7, 10, 2.5]])
def test_classification(rcgls, search, names):
    X, y = datasets.load_wine(return_X_y=True, as_frame=True)
    y = np.array(names)[y]
    expected = linear_model.RidgeClassifier(3).fit(X, y.astype(str)).predict(X).astype(y.dtype)
    command = f"solve a --target-column kind --classify --fit-intercept {search} --out m.npz"
    assert rcgls(command, a=X.assign(kind=y).to_csv())[0] == 0
    printed = rcgls("predict m.npz a --out p.csv")[1]
    assert pd.read_csv("p.csv")["prediction"].tolist() == expected.tolist()
    assert score(printed, "accuracy") == pytest.approx(np.mean(expected == y), 1e-5)


def test_several_labels_a_line(rcgls):
    X, Y = datasets.make_multilabel_classification(200, random_state=0)
    assert rcgls("solve a --out m.npz", a=libsvm(X, Y, multilabel=True, zero_based=False))[0] == 0
    printed = rcgls("predict m.npz a --out p.npy")[1]
    expected = linear_model.RidgeClassifier(fit_intercept=False).fit(X, Y).predict(X)
    np.testing.assert_array_equal(np.load("p.npy"), expected > 0)
    assert score(printed, "accuracy") == pytest.approx(metrics.accuracy_score(Y, expected > 0))


def test_several_targets(rcgls):
    frame = datasets.load_linnerud(as_frame=True).frame
    rcgls("solve a --target-column Weight --target-column Pulse --out m.npz", a=frame.to_csv())
    assert rcgls("predict m.npz a --out p.tsv")[0] == 0
    X, Y = frame.drop(columns=["Weight", "Pulse"]), frame[["Weight", "Pulse"]]
    expected = linear_model.Ridge(fit_intercept=False).fit(X, Y).predict(X)
    found = pd.read_csv("p.tsv", sep="\t")[["prediction_Weight", "prediction_Pulse"]]
    np.testing.assert_allclose(found, expected)


def test_libsvm_keeps_its_index_base_and_width(rcgls):
    rcgls("solve a --alpha 0 --out m.npz", a="1 0:1\n2 1:1\n3 2:1\n")
    assert rcgls("predict m.npz b", b="1:1\n")[1] == "prediction\n2.0\n"
    _, printed, said = rcgls("predict m.npz b", b="2:1 9:5\n")
    assert printed == "prediction\n3.0\n" and "past the model's 3" in said


def test_labels_stay_text_in_a_spreadsheet(rcgls):
    labels = ["=1+1", "+cmd", "-x", "@a", "007", "1/2", "plain"]
    table = pd.DataFrame({"x": list("abcdefg"), "y": labels}).to_csv()
    rcgls("solve a --target-column y --classify --out m.npz", a=table)
    assert score(rcgls("predict m.npz a --out p.csv")[1], "accuracy") == 1
    assert pd.read_csv("p.csv")["prediction"].tolist() == [*(f"'{x}" for x in labels[:6]), "plain"]


def test_what_the_model_cannot_take(rcgls):
    rcgls("solve a --target-column y --out m.npz", a="x,town,y\n1,A,2\n2,B,3\n")
    status, printed, said = rcgls("predict m.npz b", b="town,x\nA,1\nC,2\n")
    assert status == 0 and "line 3, column 'town': the model has not seen 'C'" in said
    assert float(printed.split()[2]) == pytest.approx(2 * np.load("m.npz")["x"][0])
    np.savez("later", **(dict(np.load("m.npz")) | {"format_version": 99}))
    for command, table, message in [
        ("m.npz b", "x,y\n1,2\n", "no column 'town', which the model needs"),
        ("m.npz b", "x,town\nmany,A\n", "line 2, column 'x'"),
        ("m.npz a --out p.json", "", "must end in"),
        ("m.npz a --out m.npz", "", "overwrite"),
        ("a m.npz", "", "not a model"),
        ("later.npz a", "", "upgrade"),
    ]:
        status, _, said = rcgls(f"predict {command}", b=table)
        assert status == 2 and message in said


def test_a_result_file_of_the_first_release(rcgls):
    stored = np.load(STORED / "result_format_1.npz")
    X = np.random.default_rng(0).standard_normal((5, len(stored["x"])))
    expected = X @ stored["x"] + stored["intercept"]
    table = pd.DataFrame(X).add_prefix("x").assign(y=expected).to_csv()
    for content, flags in ((libsvm(X, expected), ""), (table, "--target-column y")):
        printed = rcgls(f"predict {STORED}/result_format_1.npz a --out p.npy {flags}", a=content)[1]
        np.testing.assert_allclose(np.load("p.npy"), expected)
        assert stored["format_version"] == 1 and score(printed, "R²") == 1


FLATS = "area;rent\n1.100;550\n2.400;1200\n"


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (FLATS, "--decimal ,"),
        (FLATS.replace(";", ","), "--decimal ,"),
        (FLATS + "1.201;600,5\n", ""),
        ("area;rent;rate\n1.100;550;1,5\n2.400;1200;2,5\n", "--drop rate"),
        (pd.DataFrame({"area": ["1.100", "2.400"], "rent": [550, 1200]}), "--decimal ,"),
    ],
    ids=["semicolons", "commas", "shown by a cell", "shown by a dropped column", "parquet"],
)
def test_the_model_remembers_the_decimal_mark(rcgls, table, flags):
    table = table if isinstance(table, str) else table.to_parquet()
    rcgls(f"solve a --target-column rent --out m.npz {flags}", a=table)
    for file in ("a", "b"):
        assert rcgls(f"predict m.npz {file} --out p.npy", b="area\n1.100\n2.400\n")[0] == 0
        np.testing.assert_allclose(np.load("p.npy")[:2], [550, 1200], rtol=1e-5)


def test_a_file_in_another_style_than_the_models(rcgls):
    rcgls("solve a --target-column rent --decimal , --out m.npz", a=FLATS)
    status, _, said = rcgls("predict m.npz b", b="area,id\n2.400,1\n")
    assert status == 2 and "may be 2.4 or 2400; give --decimal" in said
    for flags, table in (("--decimal .", "area,id\n2.400,1\n"), ("", "area,id\n2.400,1\n2.5,2\n")):
        rcgls(f"predict m.npz b --out p.npy {flags}", b=table)
        assert np.load("p.npy")[0] == pytest.approx(1.2, 1e-5)


@pytest.mark.parametrize(
    ("train", "flags", "test", "unseen"),
    [
        ("x,y\n1,yes\n-1,no\n", "--target-column y", "x,y\n1,yes\n-1,No\n", "'No'"),
        ("x,y\n1,1\n-1,0\n", "--target-column y", "x,y\n1,1.0\n-1,no\n", "'no'"),
        ("1 1:1\n-1 1:-1\n", "", "1 1:1\n0 1:-1\n", "'0'"),
    ],
)
def test_labels_that_the_model_never_saw(rcgls, train, flags, test, unseen):
    rcgls(f"solve a --classify --out m.npz {flags}", a=train)
    assert rcgls("predict m.npz a")[2] == ""
    _, printed, said = rcgls("predict m.npz b", b=test)
    assert score(printed, "accuracy") == 0.5 and "1 of the 2 rows" in said and unseen in said
