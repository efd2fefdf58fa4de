"""scikit-learn's own tests of the estimators that we replace, run on ours."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODULES = [
    "sklearn.linear_model.tests.test_ridge",
    "sklearn.linear_model.tests.test_base",
    "sklearn.tests.test_kernel_ridge",
]
#: For each row of the table in docs/scikit-learn.md, the tests that it fails, and how.
DIFFERENCES = {
    "`solver`": {
        "test_ridge_regression": "assert 'whitened' ==",
        "test_ridge_fit_intercept_sparse_error": "DID NOT RAISE",
        "test_ridge_fit_intercept_sparse_sag": "DID NOT WARN",
        "test_ridge_positive_error_test": "DID NOT RAISE",
        "test_lbfgs_solver_error": "DID NOT WARN",
        "test_raises_value_error_if_positive_and_sparse": "DID NOT RAISE",
        "test_array_api_error_and_warnings_for_solver_parameter": "DID NOT RAISE",
    },
    "`max_iter`, `n_iter_`": {"test_n_iter": "AssertionError"},
    "`copy_X`, `gcv_mode`": {
        "test_regularization_limits_ridge_gcv": "DID NOT WARN",
        "test_inplace_data_preprocessing": "AssertionError",
    },
    "`alpha_per_target` with `cv`": {"test_ridge_cv_individual_penalties": "Regex pattern"},
    "no finite score": {
        "test_ridgecv_sample_weight": "No alpha has a finite score",
        "test_ridgecv_alphas_zero": "No alpha has a finite score|Regex pattern",
    },
    "predicting from another library": {"test_array_api_move_estimator_to": "DID NOT RAISE"},
    "bad arguments": {
        "test_ridge_individual_penalties": "Regex pattern",
        "test_raises_value_error_if_sample_weights_greater_than_1d": "Regex pattern",
        "test_ridgecv_alphas_validation": "Regex pattern|each of alphas",
    },
}


@pytest.mark.slow
def test_every_failure_follows_from_a_listed_difference(tmp_path):
    page = (ROOT / "docs" / "scikit-learn.md").read_text(encoding="utf-8")
    assert all(f"\n| {row} |" in page for row in DIFFERENCES)
    (tmp_path / "pytest.ini").touch()
    command = [sys.executable, "-m", "pytest", "-c", tmp_path / "pytest.ini", "-qrf", "-Wignore"]
    command += ["-p", "tests.estimators.in_their_place", "--force-short-summary", "--tb=no"]
    command += ["--pyargs", *MODULES]
    wide = os.environ | {"COLUMNS": "400", "SCIPY_ARRAY_API": "1"}
    said = subprocess.run(command, cwd=ROOT, env=wide, capture_output=True, text=True).stdout
    allowed = {name: how for tests in DIFFERENCES.values() for name, how in tests.items()}
    failures = re.findall(r"^FAILED \S*::(\w+)(.*)", said, re.M)
    assert [f for f in failures if not re.search(allowed.get(f[0], "never"), f[1])] == []
    passed, failed = map(int, re.search(r"On our classes: (\d+) pass, (\d+) fail", said).groups())
    assert passed > 6 * failed > 0
