"""What ships: the wheel, the notebooks and the examples in the docs."""

import inspect
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import nbclient
import nbformat
import pytest

import rcgls_gpu
from benchmarks import problems, speed
from docs import api

from .helpers import python

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_public_surface():
    from rcgls_gpu import datasets, estimators, plots

    public = {"ConvergenceWarning", "Result", "Sketch", "Status", "lstsq", "ridge", "ridge_path"}
    assert set(rcgls_gpu.__all__) == public
    assert [len(module.__all__) for module in (datasets, estimators, plots)] == [2, 4, 3]
    assert " ".join(inspect.signature(rcgls_gpu.ridge).parameters) == (
        "A b alpha fit_intercept sample_weight method side sketch block_size tol device "
        "max_epochs x0 rng callback progress"
    )


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "-nwo", tmp_path, ROOT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {
        "rcgls_gpu",
        "rcgls_backends",
    }
    assert {"rcgls_gpu/py.typed", "rcgls_backends/cuda/kernels/steps.cu"} <= names
    code = "import rcgls_gpu.cli as c, rcgls_backends as b; print(c, b); exit(c._main(['demo']))"
    said = python(code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert said.count(str(tmp_path / "site")) == 2
    errors = re.findall(r"^(?:SciPy LSQR|rcgls-gpu) .* (\S+)$", said, re.M)
    assert len(errors) == 2 and max(map(float, errors)) <= 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_at_a_small_size(path, monkeypatch):
    monkeypatch.setenv("RCGLS_SMALL", "1")
    monkeypatch.delenv("RCGLS_DATA", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "commit the outputs of a full run"
    nbclient.execute(notebook, cwd=path.parent, timeout=300)
    assert any(
        "image/png" in out.get("data", {}) for c in notebook.cells for out in c.get("outputs", [])
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_docs_examples_and_links(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    # Examples that need hardware or a download are fenced as "py".
    if code := "\n".join(re.findall(r"```python\n(.*?)```", text, re.S)):
        (tmp_path / "page.py").write_text(code, encoding="utf-8")
        command = [sys.executable, "page.py"]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"MPLBACKEND": "agg"}, check=True)


def test_the_api_reference_follows_the_docstrings():
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == api.render()


@pytest.mark.slow
def test_the_benchmark_holds_everyone_to_the_same_error():
    case = problems.generated(scale=0.03)[0]
    row = speed.compare(case, case.load(), 1.0, repeats=1)
    assert row["error"] <= 1e-5 and row["peers"] and max(row["peer errors"].values()) <= 1e-5
