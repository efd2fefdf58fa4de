"""Archives, pipes, and the limits on what is read."""

import gzip
import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from rcgls_gpu.cli import _delimited, _limits, _streams

from ..helpers import lapack

FRAME = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["a", "b", "y"])
CSV = FRAME.to_csv(index=False).encode()
MIB = 2**20


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def repeated_gzip(first, line, mebibytes):
    return gzip.compress(first) + mebibytes * gzip.compress(line * (MIB // len(line)))


def assert_fits():
    expected = lapack(FRAME[["a", "b"]], FRAME["y"].to_numpy(), 1)[0]
    np.testing.assert_allclose(np.load("m.npz")["x"], expected, rtol=1e-5)


PACKED = {
    "plain": CSV,
    "gzip": gzip.compress(CSV),
    "zip": zipped(**{"t.csv": CSV}),
    "zip from macOS": zipped(**{"d/t.csv": CSV, "__MACOSX/d/._t.csv": b"\0", "d/.DS_Store": b"\0"}),
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("name", PACKED)
@pytest.mark.parametrize("source", ["a", "-", "pipe"])
def test_files_standard_input_and_pipes(rcgls, monkeypatch, request, name, source):
    if source == "-":
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(PACKED[name])))
    elif source == "pipe":
        if not os.path.isdir("/dev/fd"):
            pytest.skip("pipes have no names here")
        reading, writing = os.pipe()
        request.addfinalizer(lambda: os.close(reading))
        with open(writing, "wb") as pipe:
            pipe.write(PACKED[name])
        source = f"/dev/fd/{reading}"
    assert rcgls(f"solve {source} --target-column y --out m.npz", a=PACKED[name])[::2] == (0, "")
    assert_fits()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped(one=CSV, two=CSV), "zip archive of 2 files"),
        (zipped(**{"[Content_Types].xml": b"", "xl/workbook.xml": b""}), "save it as CSV"),
        (b"1," * 25_000_000, "line 1: it is longer than the limit of 16 MiB"),
        (repeated_gzip(CSV, b"0", 500), "line 32: it is longer than the limit"),
        (b"1," * 300_000 + b"1\n", "300,001 columns, and a table's limit is 250,000"),
    ],
    ids=["two files", "spreadsheet", "long line", "long compressed line", "columns"],
)
def test_a_refusal_names_the_cause(rcgls, content, message):
    status, _, said = rcgls("solve a --target-column y", a=content)
    assert status == 2 and message in said


def test_columns_are_checked_before_the_body_is_read(rcgls):
    truncated = repeated_gzip(b"a,b,price\n", b"1,2,3\n", 8)[:-20]
    assert "truncated" in rcgls("solve a --target-column price", a=truncated)[2]
    for flags in ("prise", "a --drop prise", "a --categorical prise"):
        assert "did you mean 'price'?" in rcgls(f"solve a --target-column {flags}")[2]


def test_a_clean_table_is_parsed_by_arrow_alone(rcgls, monkeypatch):
    monkeypatch.delattr(_delimited._BlockParser, "_add_irregular")
    for table in (CSV, CSV.replace(b"\n", b"\r\r\n"), FRAME.to_csv(sep=";", quoting=1)):
        assert rcgls("solve a --target-column y --out m.npz", a=table)[0] == 0
        assert_fits()


def test_a_file_far_past_the_limit_is_refused_from_its_start(rcgls, monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 6 * 60 * MIB)
    monkeypatch.setattr(_streams, "_PREDICTION_MARGINS", {4 * MIB: 1.5})
    # The damage would be reported, were the file read as far as the limit.
    start = repeated_gzip(b"a,b,y\n", b"1,2,3\n", 10)
    said = rcgls("solve a --target-column y", a=start + b"damage" * 10 * len(start))[2]
    assert "expands past the limit of 60 MiB" in said


@pytest.mark.parametrize(
    ("entry", "file"),
    [("0::/pod/job", "pod/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_a_containers_limit_counts(rcgls, tmp_path, monkeypatch, entry, file):
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text(f"{112 * MIB}\n")
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{entry}\n")
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(_limits, "_memory_in_use", lambda: (0, 100 * MIB, 0))
    for content in (repeated_gzip(b"", b"1 1:2\n", 3), zipped(a=CSV * 2000)):
        assert "expands past the limit of 2 MiB" in rcgls("solve a", a=content)[2]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is enforced on Linux")
def test_under_a_limit_on_the_address_space(tmp_path):
    def solve(content):
        (tmp_path / "a").write_bytes(content)
        script = 'ulimit -v 1500000; exec "$0" -m rcgls_gpu solve "$1" --target-column y'
        return subprocess.run(
            ["bash", "-c", script, sys.executable, tmp_path / "a"],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
        )

    assert solve(CSV).returncode == 0
    refused = solve(repeated_gzip(b"a,b,y\n", b"1,2,3\n", 3000))
    assert refused.returncode == 2 and "expands past the limit" in refused.stderr
