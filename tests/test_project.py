"""What ships: the public names, the layers, the wheel, the notebooks, the docs and benchmarks."""

import inspect
import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import rcgls_gpu
from rcgls_gpu import cli, datasets, estimators, plots

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [rcgls_gpu, datasets, estimators, plots]


def test_the_public_names():
    assert [" ".join(module.__all__) for module in MODULES] == [
        "ConvergenceWarning Result Sketch Status lstsq ridge ridge_path solve_spd",
        "make_paper_problem make_text_problem",
        "BandedRidgeCV KernelRidge KernelRidgeCV LinearRegression Ridge RidgeCV RidgeClassifier "
        "RidgeClassifierCV",
        "coefficient_path convergence validation_curve",
    ]


def test_the_first_releases_arguments_and_flags_remain():
    released = json.loads((ROOT / "tests" / "stored" / "surface_0.1.json").read_text())
    for module in MODULES:
        for name, parameters in released[module.__name__].items():
            now = list(inspect.signature(getattr(module, name)).parameters.values())
            described = {p.name: [p.kind.name, repr(p.default)] for p in now}
            assert {key: described.get(key) for key in parameters} == parameters, name
            positional = [key for key, (kind, _) in parameters.items() if "POSITIONAL" in kind]
            assert list(described)[: len(positional)] == positional, name
    assert {status.name: status.value for status in rcgls_gpu.Status} == released["statuses"]
    for flags in released["flags"]:
        assert cli._parser().parse_args(["solve", "file", *flags.split()]).file == "file"


def test_a_result_that_the_first_release_pickled():
    result = pickle.loads((ROOT / "tests" / "stored" / "result_format_1.pkl").read_bytes())
    assert result.converged and result.error_bound <= 1e-6 and np.isfinite(result.x).all()
    assert result.plan.method in repr(result) and result.history and np.isnan(result.alpha)


@pytest.mark.slow
def test_the_layers_import_only_downwards():
    subprocess.run(
        [Path(sys.executable).with_name("lint-imports"), "--no-cache"], cwd=ROOT, check=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_alone_at_a_small_size(path, monkeypatch, tmp_path):
    monkeypatch.setenv("RCGLS_SMALL", "1")
    monkeypatch.delenv("RCGLS_DATA", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "commit the outputs of a full run"
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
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


@pytest.mark.slow
def test_the_gpu_benchmark_runs_on_the_host(stats, tmp_path, monkeypatch, capsys):
    from benchmarks import gpu

    monkeypatch.setattr(gpu, "doctor", lambda: print("the doctor's report"))
    flags = ["--scale", "0.006", "--repeats", "1", "--dtypes", "float32"]
    monkeypatch.setattr(sys, "argv", ["", *flags, "--out", str(tmp_path / "report.md")])
    monkeypatch.setattr("benchmarks.report._REST", 0)
    gpu.main()
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    solves, banded = report.split("Banded ridge")
    scores = re.findall(r"\| (?:rcgls-gpu|himalaya) \| \S+ \| \S+ \| (\S+) \|", banded)
    assert len(scores) == 2 and float(scores[0]) == pytest.approx(float(scores[1]), abs=0.05)
    for solver in ("rcgls-gpu", "lsmr", "himalaya", "normal equations"):
        found = re.findall(rf"\| {solver} \| \S+ \| \S+ \| (\S+) \| (\S+) \|", solves)
        assert found and all(float(e) < 1e-2 and float(megabytes) > 0 for e, megabytes in found)
    assert "| cuML |" in report and "no GPU" in report and "the doctor's report" in report
