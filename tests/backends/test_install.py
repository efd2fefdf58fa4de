"""Each way to install, with and without a compiler. `make test` itself uses an editable install."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from rcgls_backends.cpu import kernels
from rcgls_gpu import lstsq, ridge, ridge_path, solve_spd
from rcgls_gpu.datasets import make_text_problem

from ..helpers import error, python

ROOT = Path(__file__).parents[2]
NO_COMPILER = {"CXX": "no-such-compiler", "RCGLS_REQUIRE_KERNELS": "0"}
REPORT = """
import numpy as np, rcgls_backends, rcgls_gpu.cli
from rcgls_gpu.datasets import make_text_problem
result = rcgls_gpu.ridge(*make_text_problem(3000, 2500, rng=0), tol=1e-9, rng=0)
np.save("x.npy", result.x)
print(rcgls_gpu.__file__, rcgls_backends.__file__, result.plan.backend, sep="\\n")
assert rcgls_gpu.cli._main(["demo"]) == rcgls_gpu.cli._main(["doctor"]) == 0
"""


def run(*command, env=None, **options):
    environment = os.environ | (env or {})
    return subprocess.run(command, env=environment, capture_output=True, text=True, **options)


def pip(*arguments, env=None):
    return run(
        sys.executable, "-m", "pip", *arguments, "--no-build-isolation", "--no-deps", env=env
    )


def report_of(site):
    """Run an installed copy outside the checkout, check its answers, and return what it says."""
    # Without `site`, the checkout's own editable install cannot stand in for this one.
    libraries = [path for path in sys.path if path.endswith("-packages")]
    environment = {"PYTHONPATH": os.pathsep.join([str(site), *libraries]), "RCGLS_KERNELS": ""}
    done = run(sys.executable, "-S", "-c", REPORT, env=environment, cwd=site.parent)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(str(site)) == 2
    here = ridge(*make_text_problem(3000, 2500, rng=0), tol=1e-9)
    assert error(np.load(site.parent / "x.npy"), here.x) < 2e-9
    errors = re.findall(r"^(?:SciPy LSQR|rcgls-gpu) .* (\S+e\S+)$", done.stdout, re.M)
    assert len(errors) == 2 and max(map(float, errors)) <= 1e-5
    return done.stdout


@pytest.mark.slow
def test_a_wheel_that_is_built_from_the_sdist(tmp_path):
    # One instruction set takes a third of the time; test_native.py has the others.
    settings = "-Ccmake.define.RCGLS_BUILDS=baseline"
    done = run(sys.executable, "-m", "build", "-nx", settings, "-o", tmp_path, ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = {name for name in wheel.namelist() if "dist-info" not in name}
        wheel.extractall(tmp_path / "site")
    assert {name.split("/")[0] for name in names} == {"rcgls_gpu", "rcgls_backends"}
    assert {"rcgls_gpu/py.typed", "rcgls_backends/cuda/kernels/steps.cu"} <= names
    assert sum("_kernels_" in name for name in names) == 1
    said = report_of(tmp_path / "site")
    assert "cpu (sparse)" in said and "CPU kernels: compiled (baseline)" in said


@pytest.mark.slow
def test_a_git_url_with_no_compiler(tmp_path):
    repository = tmp_path / "repository"
    for name in ("rcgls_gpu", "backends"):
        shutil.copytree(ROOT / name, repository / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    git = "git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"
    for command in ("init", "add .", "commit -m test"):
        run(*git, *command.split(), cwd=repository, check=True)

    install = "install", f"git+{repository.as_uri()}", "--no-cache-dir", "-t", tmp_path / "site"
    assert pip(*install, env=NO_COMPILER | {"RCGLS_REQUIRE_KERNELS": "1"}).returncode != 0
    done = pip(*install, env=NO_COMPILER)
    assert done.returncode == 0, done.stderr
    said = report_of(tmp_path / "site")
    assert "cpu (sparse, no compiled kernels)" in said
    assert re.search("CPU kernels: not compiled.*not built", said)


def solves(convert):
    rng, options = np.random.default_rng(0), {"tol": 1e-9, "rng": 0}
    A = sparse.random_array((300, 60), density=0.2, rng=rng).toarray()
    b, weights = rng.standard_normal((300, 3)), rng.random(300)
    tall, wide = convert(A), convert(A.T)
    centred = {"fit_intercept": True, "sample_weight": weights, **options}
    methods = "auto", "sweep", "cgls", "whitened", "rcgls", "rcgls-sparse", "grcd"
    return [
        *(ridge(tall, b, 20.0, method=method, **centred) for method in methods),
        *ridge_path(wide, b[:60], [1.0, 10.0], **options),
        ridge(tall, b, positive=True, **options),
        lstsq(tall, b, **options),
        solve_spd(convert(A.T @ A), b[:60], **options),
    ]


@pytest.mark.parametrize("convert", [np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("factored", [True, False])
def test_the_answers_are_the_same_with_no_kernels(request, convert, factored):
    if not factored:
        request.getfixturevalue("unfactored")
    compiled = solves(convert)
    request.getfixturevalue("no_kernels")
    for ours, theirs in zip(solves(convert), compiled, strict=True):
        assert ours.converged and error(ours.x, theirs.x) < 2e-9
        assert "no compiled kernels" in ours.plan.backend
        assert "no compiled kernels" not in theirs.plan.backend


@pytest.mark.slow
def test_the_widest_build_is_chosen_unless_another_is_named():
    code = "from rcgls_backends.cpu import kernels; print(kernels.build)"
    widest = kernels.usable_builds()[-1]
    for asked, chosen in {"": widest, "baseline": "baseline", "none": "none"}.items():
        assert python(code, env=os.environ | {"RCGLS_KERNELS": asked}) == chosen
    refusal = run(sys.executable, "-c", code, env={"RCGLS_KERNELS": "sse9"}).stderr
    assert "RCGLS_KERNELS is 'sse9'; unset it" in refusal


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/cpuinfo")
def test_the_instruction_set_is_the_one_that_linux_reports():
    flags, expected = set(Path("/proc/cpuinfo").read_text().split()), "baseline"
    if {"avx2", "fma", "bmi1", "bmi2"} <= flags:
        has_avx512 = {"avx512f", "avx512dq", "avx512bw", "avx512vl"} <= flags
        expected = "avx512" if has_avx512 else "avx2"
    assert kernels.load("baseline").widest_instruction_set() == expected
