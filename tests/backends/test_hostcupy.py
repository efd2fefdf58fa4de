"""The host runtime itself, against NumPy and the documented behaviour of a device."""

import numpy as np
import pytest
from scipy import sparse

from ..hostcupy.device import MEMORY

A = np.random.default_rng(0).standard_normal((300, 7))
FORMULAS = {
    "reductions": lambda xp, a: a.sum(axis=0) + a.max() + a.argmin(axis=0) + a.std(),
    "functions": lambda xp, a: (
        xp.exp(a) + xp.log1p(abs(a)) + xp.sin(9 * a) + abs(a) ** 1.3 + xp.hypot(a, 2)
    ),
    "integers": lambda xp, a: (
        ((1000 * a).astype("i8") // 7 % 13 << 2) + (9 * a).astype("i1") - xp.rint(a)
    ),
    "scans": lambda xp, a: xp.cumsum(abs(a).ravel())[xp.flatnonzero(a > 0)],
    "sorts": lambda xp, a: (
        xp.sort(a, axis=0) + xp.argsort(a, axis=1) + xp.unique(a.astype("i4")).sum()
    ),
    "atomics": lambda xp, a: xp.bincount((3 * abs(a[:, 0])).astype("i4"), weights=a[:, 1]),
    "products": lambda xp, a: (
        (a.T @ a[:, ::2]).sum() + a.reshape(3, 100, 7) @ a[:21].reshape(3, 7, 7)
    ),
    "cholesky": lambda xp, a: xp.linalg.inv(xp.linalg.cholesky(a.T @ a)),
    "qr": lambda xp, a: xp.matmul(*xp.linalg.qr(a)),
    "spectra": lambda xp, a: (
        xp.linalg.eigh(a.T @ a)[0] + abs(xp.linalg.svd(a, full_matrices=False)[0])
    ),
}


def assert_close(seen, wanted, tolerance=1e-11):
    np.testing.assert_allclose(seen.get(), wanted, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-4), ("f8", 1e-11)])
@pytest.mark.parametrize("name", FORMULAS)
def test_cupy_agrees_with_numpy(cupy, name, dtype, tolerance):
    a = A.astype(dtype)
    assert_close(FORMULAS[name](cupy, cupy.asarray(a)), FORMULAS[name](np, a), tolerance)


@pytest.mark.parametrize("order", "CF")
def test_library_calls(cupy, stats, order):
    from cupy import cublas
    from cupyx import lapack
    from cupyx.scipy import linalg as device_linalg
    from cupyx.scipy import sparse as device_sparse

    a, gram = cupy.asarray(A, order=order), A.T @ A
    assert_close(cublas.syrk("T", a), np.triu(gram))
    assert_close(cublas.gemm("T", "N", a, a), gram)
    assert_close(cublas.geam("N", "N", 2.0, a, -1.0, a), A)
    out = cupy.empty(7)
    cublas.gemv("T", 1.0, a, a[:, 0].copy(), 0.0, out)
    assert_close(out, gram[0])
    assert_close(lapack.posv(a.T @ a, a.T), np.linalg.solve(gram, A.T))
    assert_close(device_linalg.solve_triangular(a.T @ a, a.T), np.linalg.solve(np.triu(gram), A.T))
    kind = {"C": device_sparse.csr_matrix, "F": device_sparse.csc_matrix}[order]
    stored = kind(sparse.csr_matrix(A * (A > 0)))
    for converted in (stored, stored.tocsc().tocsr(), stored.tocoo().tocsc()):
        assert_close(converted.toarray(), A * (A > 0))


def test_only_float32_subnormals_are_flushed(cupy):
    assert cupy.asarray(np.float32([1e-39, 1e-37])).astype("f8").get().astype(bool).tolist() == [
        False,
        True,
    ]
    assert float(cupy.asarray(1e-310) * 2) == 2e-310


@pytest.mark.parametrize(
    ("grid", "block", "shared"),
    [((1, 65536), (1,), 0), ((1, 1, 65536), (1,), 0), ((1,), (64, 17), 0), ((1,), (1,), 49153)],
)
def test_launch_limits(cupy, grid, block, shared):
    kernel = cupy.RawKernel('extern "C" __global__ void nothing() {}', "nothing")
    kernel((1, 65535), (1,), (), shared_mem=49152)
    with pytest.raises(cupy.cuda.driver.CUDADriverError):
        kernel(grid, block, (), shared_mem=shared)


def test_stats(cupy, stats):
    before = stats.live
    a = cupy.asarray(np.ones((64, 16), "f4"))
    (-(a.T @ a)).get()
    assert (stats.launches, stats.syncs, stats.calls, stats.flops) == (
        1,
        1,
        4,
        {("gemm", "float32"): 2 * 64 * 16 * 16},
    )
    assert stats.copied == {"upload": 4096, "download": 1024}
    assert (stats.live - before, stats.peak - before) == (4096, 4096 + 2048)
    cupy.ElementwiseKernel("T a", "T b", "b = a * a + a", "fused")(a)
    assert sum(flops for name, flops in stats.kernel_flops.items() if "fused" in name) == 2 * a.size
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.empty(MEMORY + 1, "u1")
