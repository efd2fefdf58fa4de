"""The command line: files as people save them, faulty files, and exit statuses."""

import bz2
import gzip
import io
import lzma
import os
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from rcgls_gpu.cli import _binary, _main
from rcgls_gpu.cli._data import Source
from rcgls_gpu.cli._data import load as load_data

from ..helpers import lapack, load

TEXT = "1 1:0.5 3:2\n-1 2:1.5\n2.5 1:-1 2:1e-1 3:4\n0\n"
A, b = np.array([[0.5, 0, 2], [0, 1.5, 0], [-1, 0.1, 4], [0, 0, 0]]), np.array([1, -1, 2.5, 0])
MARKET = "%%MatrixMarket matrix coordinate real general\n"
HARWELL_BOEING = """\
A rectangular matrix with a right-hand side, in fields that touch               KEY
             5             1             1             2             1
RRA                        4             3             6             0
(16I1)          (16I1)          (1P,3D10.3)         (4E9.2)
F                          1             0
1357
132313
 5.000D-01-1.000D 00 1.500D+00
 1.000-001 2.000D+00 4.000D+00
 1.00E+00-1.00E+00 2.50E+00 0.00E+00
"""


def read_problem(file, target=None):
    data = load_data(Source(file, target))
    return data.A, data.b


def saved(write, *arguments, **keywords):
    buffer = io.BytesIO()
    write(buffer, *arguments, **keywords)
    return buffer.getvalue()


def matlab_73(matrix, group=""):
    """Return a file laid out as MATLAB's -v7.3 does."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as whole:
        file = whole.create_group(group) if group else whole
        file["b"] = b[None, :]
        if sparse.issparse(matrix):
            file.create_group("A").attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
            file["A/data"] = matrix.data
            file["A/ir"], file["A/jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
        else:
            file["A"] = matrix.T
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


def written_by_scipy():
    text = io.StringIO()
    scipy.io.hb_write(text, sparse.csc_array(A))
    return text.getvalue()


def sparse_npz(**changes):
    stored = sparse.csr_array(A)
    parts = {
        name: getattr(stored, name) for name in ("format", "shape", "data", "indices", "indptr")
    }
    return saved(np.savez, **(parts | {"b": b} | changes))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Solve a file of that content, and return the status and what went to stderr."""
    monkeypatch.chdir(tmp_path)
    np.save("b.npy", b)

    def call(name, content, *flags):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return _main(["solve", name, "--out", "x.npz", *flags]), capsys.readouterr().err

    return call


GOOD = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    **{name: TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(" ", "\t").rstrip(),
    "blank_lines": "\n" + TEXT.replace("\n", "  \n\n"),
    "comments": ("# caf\xe9\n" + TEXT.replace("\n", " # 9:9\n")).encode("latin-1"),
    "qid_plus_unsorted": TEXT.replace("1 1:0.5 3:2", "+1 qid:7 3:2 1:.5"),
    "zero_based": TEXT.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:"),
    "a.gz": gzip.compress(TEXT.encode()),
    "a.bz2": bz2.compress(TEXT.encode()),
    "a.xz": lzma.compress(TEXT.encode("utf-16")),
    "dense.npz": saved(np.savez, A=A, b=b),
    "sparse.npz": sparse_npz(),
    "v5.mat": saved(scipy.io.savemat, {"A": sparse.csc_array(A), "b": b, "note": "text"}),
    "dense73.mat": matlab_73(A),
    "sparse73.mat": matlab_73(sparse.csc_array(A)),
    "suitesparse.mat": saved(
        scipy.io.savemat, {"Problem": {"name": "HB/a", "A": sparse.csc_array(A), "b": b[:, None]}}
    ),
    "suitesparse73.mat": matlab_73(sparse.csc_array(A), "Problem/"),
    "least_squares.hb": HARWELL_BOEING,
    "apart.hb": written_by_scipy(),
    "apart_one_percent.mtx": saved(scipy.io.mmwrite, A)[1:],
    "apart.npy": saved(np.save, A),
    "apart.mtx": saved(scipy.io.mmwrite, sparse.coo_array(A))
    .decode()
    .replace("\n", "\r\n\r\n")
    .encode("utf-16"),
    "apart.mtx.gz": gzip.compress(saved(scipy.io.mmwrite, A)),
}


@pytest.mark.parametrize("name", GOOD)
def test_each_reads_like_the_clean_file(run, name):
    flags = ["--target", "b.npy"] if name.startswith("apart") else []
    assert run(name, GOOD[name], "--fit-intercept", "--alpha", "2", *flags) == (0, "")
    with np.load("x.npz", allow_pickle=False) as result:
        further = set(result) - {"format_version", "x", "intercept", "alpha", "converged"}
        assert further == {"error_bound", *["index_base"] * (name == "zero_based")}
        assert result["format_version"] == len(further)
        assert (result["alpha"], result["converged"]) == (2, True)
        x, intercept = lapack(A, b, 2, True)
        np.testing.assert_allclose([*result["x"], result["intercept"]], [*x, intercept])


HUGE = saved(
    np.lib.format.write_array_header_1_0,
    {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)},
)
BAD = [
    ("empty", "", "no data"),
    ("label", TEXT + "cat 1:2\n", "line 5: 'cat' is not a label"),
    ("csv", "a,b\n1,2\n", "--target-column"),
    ("comma", "1 1:0,5\n", "line 1: '1:0,5'"),
    ("cut", TEXT + "1 2:", "line 5: '2:'"),
    ("nan", "\n1 1:nan\n", "line 2"),
    ("overflow", "1 1:1\n1 1:1e999\n", "line 2"),
    ("negative", "1 -1:2\n", "line 1"),
    ("twice", "1 1:1\n\n1 2:1 1:3 2:5\n", "line 3: index 2 appears twice"),
    ("wide", "1 99999999999999:1\n", "line 1: .* memory"),
    ("noise", bytes(range(256)), "no data|line"),
    ("cut.gz", GOOD["a.gz"][:-9], "truncated"),
    ("cut.xz", GOOD["a.xz"][:-9], "truncated"),
    ("cut.npz", GOOD["dense.npz"][:-30], "truncated"),
    ("cut.npy", GOOD["apart.npy"][:-8], "truncated"),
    ("cut.mat", GOOD["v5.mat"][:250], "truncated"),
    ("cut73.mat", GOOD["dense73.mat"][:900], "truncated"),
    ("huge.npy", HUGE, "truncated"),
    ("huge.npz", sparse_npz(shape=(4, 10**15)), "memory"),
    ("range.npz", sparse_npz(indices=np.arange(6) * 9), "malformed"),
    ("pickle.npy", saved(np.save, np.array([{}])), "never loaded"),
    ("pickle.npz", saved(np.savez, A=np.array([{}]), b=b), "never loaded"),
    ("names.npz", saved(np.savez, X=A, y=b), "no array named A"),
    ("alone.npy", GOOD["apart.npy"], "--target"),
    ("cut.mtx", MARKET + "4 3 2\n1 1 1\n", "truncated"),
    ("many.mtx", MARKET + "4 3 99999999999999\n1 1 1\n", "truncated"),
    ("huge.mtx", MARKET + "99999999999999 3 1\n1 1 1\n", "memory"),
    ("comma.mtx", MARKET + "% note\n4 3 1\n1 1 1,5\n", "line 4"),
    ("range.mtx", MARKET + "% note\n4 3 1\n\n5 1 1\n", "line 5: Row index"),
    ("complex.mtx", MARKET.replace("real", "complex") + "4 3 1\n1 1 1\n", "line 3"),
    ("unlabelled", TEXT + "2:1\n", "line 5: it has no label"),
    ("cut.hb", GOOD["least_squares.hb"][:-40], "truncated|line"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=[case[0] for case in BAD])
def test_a_faulty_file_is_named_and_the_output_left_whole(run, tmp_path, name, content, message):
    (tmp_path / "x.npz").write_bytes(b"earlier")
    status, said = run(name, content)
    assert status == 2 and re.search(message, said) and said.count("\n") == 1
    assert (tmp_path / "x.npz").read_bytes() == b"earlier"


def test_symmetric_and_pattern_matrix_market(tmp_path):
    (tmp_path / "b.txt").write_text("1\n2\n")
    for kind, body, expected in [
        ("coordinate pattern symmetric", "2 2 2\n2 1\n2 2\n", [[0, 1], [1, 1]]),
        ("array real symmetric", "2 2\n1\n+2e+0\n3\n", [[1, 2], [2, 3]]),
        ("coordinate integer skew-symmetric", "2 2 1\n2 1 4", [[0, -4], [4, 0]]),
    ]:
        (tmp_path / "A").write_text(f"%%MatrixMarket matrix {kind}\n{body}")
        found, target = read_problem(tmp_path / "A", tmp_path / "b.txt")
        assert sparse.coo_array(found).toarray().tolist() == expected and target.tolist() == [1, 2]


@pytest.mark.parametrize(
    "body", ["array real general\n4\n1\n-1\n2.5\n0", "coordinate real\n4 3\n1 1\n3 2.5\n2 -1"]
)
def test_matrix_market_vectors(run, tmp_path, body):
    (tmp_path / "b.mtx").write_text(f"%%MatrixMarket vector {body}")
    assert run("A.npy", GOOD["apart.npy"], "--target", "b.mtx") == (0, "")
    np.testing.assert_allclose(np.load("x.npz")["x"], lapack(A, b, 1)[0])


def test_complex_files(run):
    assert run("A.mtx", saved(scipy.io.mmwrite, 1j * A), "--target", "b.npy") == (0, "")
    np.testing.assert_allclose(np.load("x.npz")["x"], -1j * lapack(A, b, 1)[0])


def test_out_writes_what_its_extension_says(run, tmp_path):
    x, intercept = lapack(A, b, 1, True)
    for name, separator in (("x.csv", ","), ("x.TSV", "\t")):
        assert run("a", TEXT, "--fit-intercept", "--out", name) == (0, "")
        found = np.loadtxt(name, delimiter=separator, skiprows=1, usecols=1)
        np.testing.assert_allclose(found, [*x, intercept])
    for name in ("x.json", "x.npy", "x.mat", "x.csv.gz"):
        assert run("a", TEXT, "--out", name)[0] == 2 and not (tmp_path / name).exists()
    assert run("a", TEXT, "--out", "answer")[0] == 0 and "x" in np.load("answer")


def test_libsvm_flags(run):
    assert run("a", TEXT, "--index-base", "0", "--n-features", "6")[0] == 0
    np.testing.assert_allclose(np.load("x.npz")["x"], [0, *lapack(A, b, 1)[0], 0, 0], atol=1e-12)
    assert "line 1: index 3 is beyond --n-features" in run("a", TEXT, "--n-features", "2")[1]
    assert "line 1: index 0 is below" in run("a", GOOD["zero_based"], "--index-base", "1")[1]


@pytest.mark.parametrize("name", ["a9a", "protein.mat", "illc1033.mtx"])
def test_real_files(data, name):
    target = data / "illc1033_rhs1.mtx" if name.endswith("mtx") else None
    (ours, our_b), (theirs, their_b) = read_problem(data / name, target), load(data, name)
    assert (ours != theirs).nnz == 0 and np.array_equal(our_b, their_b)


def test_statuses_plot_and_unwritable_output(run, tmp_path):
    status, said = run("a", TEXT, "--method", "cgls", "--max-epochs", "1", "--plot", "p.png")
    assert status == 1 and "Raise max_epochs" in said and not np.load("x.npz")["converged"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    for flags in (
        ["--out", "nowhere/x.npz"],
        ["--out", "a"],
        ["--alpha", "-1"],
        ["--target", "no"],
    ):
        assert run("a", TEXT, *flags)[0] == 2
    assert (tmp_path / "a").read_text() == TEXT


def test_a_failed_write_leaves_the_old_file(run, tmp_path, monkeypatch):
    def full(file, **_):
        file.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "x.npz").write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", full)
    assert run("a", TEXT)[0] == 2 and (tmp_path / "x.npz").read_bytes() == b"earlier"
    assert sorted(os.listdir()) == ["a", "b.npy", "x.npz"]


def test_a_large_npy_is_mapped(run, monkeypatch):
    monkeypatch.setattr(_binary, "_MAP_BYTES", 50)
    assert run("A.npy", GOOD["apart.npy"], "--target", "b.npy")[0] == 0
    assert isinstance(read_problem("A.npy", "b.npy")[0], np.memmap)


@pytest.mark.slow
def test_progress_shows_on_a_terminal(tmp_path):
    termios = pytest.importorskip("termios")
    (tmp_path / "a").write_text(TEXT)
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    command = [sys.executable, "-m", "rcgls_gpu", "solve", tmp_path / "a"]
    done = subprocess.run(command, stderr=terminal, stdout=subprocess.PIPE, text=True, check=True)
    assert "100%" in os.read(screen, 10_000).decode()
    assert all(word in done.stdout for word in ("plan:", "error bound:", "time:"))
