"""Odd input gets the right answer, and bad input an error that names the argument."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rcgls_gpu import lstsq, ridge, ridge_path

from ..helpers import assert_solves, device_sparse, lapack, problem

A, b = problem(12, 5)


def spoil(array, value):
    array = np.array(array, dtype=np.result_type(array, value))
    array.flat[3] = value
    return array


class Drawn:
    def __init__(self, value):
        self.value = value

    def draw(self, size, block_size, rng):
        return self.value


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": A[:, 0]}, "A must be 2-D"),
        ({"A": A[None]}, "A must be 2-D"),
        ({"A": None}, "A must be 2-D"),
        ({"A": A[:0], "b": b[:0]}, "A is empty"),
        ({"A": A[:, :0]}, "A is empty"),
        ({"A": spoil(A, 1e200)}, "A contains .* overflow"),
        ({"A": A * 1e-200}, "rescale"),
        ({"A": A.astype(str)}, "A has dtype"),
        ({"A": [[1, 2], [3]]}, "A is not a rectangular"),
        ({"A": np.ma.masked_greater(A, 1)}, "A has masked"),
        ({"A": pd.DataFrame(A).assign(name="x")}, "A .* text"),
        ({"A": pd.DataFrame(spoil(A, np.nan)).astype("Float64")}, "A contains NaN"),
        ({"b": b[:-1]}, "b has shape"),
        ({"b": np.empty((12, 0))}, "b has shape"),
        ({"b": spoil(b, np.inf)}, "b contains NaN or infinity"),
        ({"b": spoil(b, 1j), "positive": True}, "positive=True needs a real A and b"),
        ({"x0": spoil(np.ones(5), 1j)}, "x0 is complex"),
        ({"penalty_factor": np.ones(4)}, "penalty_factor has shape"),
        ({"penalty_factor": -np.ones(5)}, "penalty_factor has negative"),
        ({"positive": True, "side": "dual"}, "needs the primal side"),
        ({"positive": True, "method": "rcgls"}, "with positive=True, method"),
        ({"alpha": -1}, "alpha must be"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"alpha": "1"}, "alpha must be"),
        ({"alpha": [1, 2]}, "use ridge_path"),
        ({"sample_weight": -np.ones(12)}, "sample_weight has negative"),
        ({"sample_weight": np.zeros(12)}, "sample_weight is all zero"),
        ({"sample_weight": np.ones(11)}, "sample_weight has shape"),
        ({"sample_weight": np.ones((12, 2))}, "sample_weight must be 1-D"),
        ({"x0": np.ones(4)}, "x0 has shape"),
        ({"x0": np.ones((5, 2))}, "x0 has shape"),
        ({"x0": np.full(5, np.nan)}, "x0 contains NaN"),
        ({"method": "lsqr"}, "method='lsqr' is unknown; use one of 'auto'"),
        ({"side": "left"}, "side='left' is unknown"),
        ({"sketch": "srht"}, "sketch='srht' is unknown"),
        ({"sketch": "norm", "method": "cgls"}, "draws no sketch"),
        ({"sketch": "count", "method": "rcgls-sparse"}, "sketch='count'"),
        ({"sketch": Drawn([5])}, "sketch.draw must"),
        ({"sketch": Drawn([-1])}, "sketch.draw must"),
        ({"sketch": Drawn(np.ones((4, 2)))}, "sketch.draw must"),
        ({"device": "tpu"}, "device='tpu' is unknown"),
        ({"block_size": 0}, "block_size must"),
        ({"block_size": 2.5}, "block_size must"),
        ({"tol": -1e-3}, "tol must"),
        ({"max_epochs": -1}, "max_epochs must"),
        ({"rng": "seed"}, "rng must"),
        ({"callback": 3}, "callback must"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        ridge(**({"A": A, "b": b} | change))


def test_refusals_of_the_other_entry_points():
    for alphas in ([], 1.0, [1, -1], [[1, 2]]):
        with pytest.raises(ValueError, match="alphas must"):
            ridge_path(A, b, alphas)
    with pytest.raises(TypeError, match=r"lstsq\(\) got an unexpected keyword argument 'alpha'"):
        lstsq(A, b, alpha=1)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": True, "sample_weight": np.arange(12)}])
def test_non_finite_A(xp, value, options):
    with pytest.raises(ValueError, match="A contains NaN"):
        ridge(xp.matrix(spoil(A, value)), xp.vector(b), **options)


def test_mixed_devices():
    import array_api_strict as strict

    with pytest.raises(ValueError, match="move b to A's library and device"):
        ridge(strict.asarray(A, device=strict.Device("device1")), strict.asarray(b))


@pytest.mark.parametrize("where", ["scipy", "kernels", pytest.param("cupy", marks=pytest.mark.gpu)])
@pytest.mark.parametrize(
    ("layout", "name", "place", "value"),
    [
        *[(layout, "indices", 2, value) for layout in ("csr", "csc") for value in (-1, 12, 2**30)],
        *[("csr", "indptr", *pair) for pair in ((0, 1), (3, 0), (-1, 999), (slice(1, None), None))],
        *[("coo", name, 0, value) for name in ("row", "col") for value in (-1, 12)],
        ("csr", "data", slice(3, None), None),
        ("coo", "data", slice(3, None), None),
    ],
)
def test_malformed_sparse_never_reaches_a_kernel(request, where, layout, name, place, value):
    if where != "scipy":
        request.getfixturevalue(where)
    broken = sparse.csr_array(A).asformat(layout)
    if value is None:
        setattr(broken, name, getattr(broken, name)[place])
    else:
        getattr(broken, name)[place] = value
    with pytest.raises(ValueError, match="A is a malformed sparse matrix"):
        ridge(device_sparse(broken) if where == "cupy" else broken, b, method="sweep")


@pytest.mark.parametrize("method", ["auto", "sweep"])
@pytest.mark.parametrize(
    "odd",
    [
        A.tolist(),
        pd.DataFrame(A),
        pd.DataFrame(A).astype({0: "Float64", 1: bool}),
        pd.DataFrame(A).astype(pd.SparseDtype(float, 0)),
        np.ma.array(A),
        A > 0,
        (9 * A).astype(np.int16),
        A.astype(np.float16),
        A.astype(">f8"),
        A.astype(np.longdouble),
        np.repeat(A, 2, axis=1)[::-1, ::2],
        np.broadcast_to(A[0], A.shape),
        sparse.csr_array(A > 0),
    ],
)
def test_odd_arrays(kernels, odd, method):
    dense = odd.toarray() if sparse.issparse(odd) else np.asarray(odd, float)
    result = ridge(odd, pd.Series(b), 3.0, method=method, tol=1e-6, sample_weight=2)
    assert_solves(result, lapack(dense, b, 1.5)[0])
