"""Several devices and streams, the ways to name a device, and arrays of other libraries."""

import contextlib
import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

from rcgls_backends.cuda import exchange, health
from rcgls_backends.interface.arrays import to_host
from rcgls_gpu import ridge, ridge_path, solve_spd
from rcgls_gpu.estimators import KernelRidge, Ridge, RidgeClassifier, RidgeClassifierCV, RidgeCV

from ..helpers import assert_solves, device_sparse, error, lapack, problem

A, B = problem(60, 12)
TRUTH = lapack(A, B, 1.0)[0]
WEIGHTS = 1.0 + np.arange(60) % 3
MODELS = [
    Ridge(),
    RidgeCV(),
    RidgeCV(cv=3),
    RidgeClassifier(class_weight="balanced"),
    RidgeClassifierCV(),
    KernelRidge(kernel="rbf"),
]


@pytest.fixture
def second(cupy):
    """The device that is not current."""
    if exchange.device_count() < 2:
        pytest.skip("this needs two devices")
    yield cupy.cuda.Device(1)
    assert cupy.cuda.runtime.getDevice() == 0


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def targets_for(model):
    return (B > 1).astype(int) if "Classifier" in type(model).__name__ else B


SOLVES = {
    "dense": lambda to: ridge(to(A), to(B), fit_intercept=True, sample_weight=to(WEIGHTS)).x,
    "sparse": lambda to: ridge(to(sparse.csr_array(A)), to(B), 30, method="sweep", tol=1e-9).x,
    "paper": lambda to: ridge(to(A), to(B), 300, method="rcgls", block_size=6, tol=1e-9).x,
    "path": lambda to: ridge_path(to(A), to(B), [1, 2])[1].x,
    "complex": lambda to: ridge(to(A + 1j * A[::-1]), to(B)).x,
    "positive definite": lambda to: solve_spd(to(A @ A.T), to(B), 1.0).x,
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("own_stream", [False, True])
def test_solves_follow_the_data_and_the_stream(cupy, second, name, own_stream):
    def upload(x):
        with second:
            return device_sparse(x) if sparse.issparse(x) else cupy.asarray(x)

    with contextlib.ExitStack() as stack:
        if own_stream:
            stack.enter_context(second)
            stack.enter_context(cupy.cuda.Stream(non_blocking=True))
        x = SOLVES[name](upload)
        assert x.device == second and error(x, SOLVES[name](lambda x: x)) < 1e-6
    second.synchronize()


@pytest.mark.filterwarnings("error")  # CuPy only warns if the devices can reach each other.
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_estimators_on_a_device_that_is_not_current(cupy, second, model):
    y = targets_for(model)
    X = A.astype(np.float32)
    with second:
        there = [cupy.asarray(x) for x in (X, y, WEIGHTS)]
    fitted, expected = clone(model).fit(*there), clone(model).fit(X, y, WEIGHTS)
    predictions = fitted.predict(there[0])
    assert predictions.device == second
    np.testing.assert_allclose(predictions.get(), expected.predict(X), atol=1e-3)
    assert fitted.score(*there) == pytest.approx(expected.score(X, y, WEIGHTS), abs=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [Ridge(), RidgeCV(cv=3), RidgeClassifier()], ids=str)
def test_batches_on_a_device_that_is_not_current(cupy, second, model):
    X, y = A.astype(np.float32), targets_for(model)
    options = {"classes": [0, 1]} if isinstance(model, RidgeClassifier) else {}
    with second:
        batches = [(cupy.asarray(X[rows]), cupy.asarray(y[rows])) for rows in np.s_[:30, 30:]]
    first, other = (clone(model).partial_fit(*batch, **options) for batch in batches)
    expected = clone(model).partial_fit(X, y, **options).predict(X[:30])
    predictions = first.merge(other).predict(batches[0][0])
    assert predictions.device == first.coef_.device == second
    np.testing.assert_allclose(predictions.get(), expected, atol=1e-3)


@pytest.mark.parametrize("naming", ["text", "cupy", "torch"])
def test_host_data_goes_to_the_named_device(cupy, second, request, naming):
    device = {"text": "cuda:1", "cupy": second}.get(naming)
    device = device or request.getfixturevalue("torch").device("cuda", 1)
    seen = set()

    def note(state):
        seen.add(cupy.cuda.runtime.getDevice())

    result = ridge(A, B, device=device, callback=note, method="cgls")
    assert_solves(result, TRUTH)
    assert seen == {1} and type(result.x) is np.ndarray and result.plan.backend.startswith("cuda")
    model = pickle.loads(pickle.dumps(clone(KernelRidge(device=device)).fit(A, B)))
    np.testing.assert_allclose(model.predict(A), A @ TRUTH, atol=1e-5)


def test_a_model_predicts_where_its_gpu_is_absent(cupy):
    model = KernelRidge().fit(A, B).set_params(device="cuda:99")
    np.testing.assert_allclose(model.predict(A), A @ TRUTH, atol=1e-5)


def test_a_device_must_exist_and_must_be_the_datas(cupy, second):
    with pytest.raises(ValueError, match="'cuda:99' does not exist; the last GPU"):
        ridge(A, B, device="cuda:99")
    with pytest.raises(ValueError, match="'cuda:1' moves only.*on cuda:0; move A yourself"):
        ridge(cupy.asarray(A), B, device=second)
    with second:
        there = cupy.asarray(A)
    for device in ("cuda", "cuda:1", second, "auto"):
        assert ridge(there, B, device=device).x.device == second


@pytest.mark.parametrize("device", ["cuda:", "cuda:-1", "cuda:one", "gpu", 1, np.zeros(2)], ids=str)
def test_unknown_devices(device):
    with pytest.raises(ValueError, match="is unknown; use 'cpu'.*'cuda:1'"):
        ridge(A, B, device=device)


@pytest.mark.parametrize("name", ["torch", "jax.numpy", "array_api_strict", "numpy"])
def test_an_arrays_own_device_object(name):
    xp = pytest.importorskip(name)
    X, y = xp.asarray(A), xp.asarray(B)
    result = ridge(X, y, device=X.device)
    assert result.x.device == X.device and error(result.x, TRUTH) < 1e-4
    assert_solves(ridge(A, B, device=X.device), TRUTH)


def test_only_a_cuda_device_takes_uploads():
    strict = pytest.importorskip("array_api_strict")
    device = strict.Device("device1")
    assert ridge(strict.asarray(A, device=device), B, device=device).x.device == device
    with pytest.raises(ValueError, match="not a CUDA GPU; move the data there yourself"):
        ridge(A, B, device=device)


LAYOUTS = {
    "coo": lambda x: x.to_sparse_coo(),
    "csr": lambda x: x.to_sparse_csr(),
    "csc": lambda x: x.to_sparse_csc(),
    "blocks": lambda x: x.to_sparse_bsr((2, 2)),
    "dense rows": lambda x: x.to_sparse(1),
    "repeated entries": lambda x: 0.5 * x.to_sparse_coo() + 0.5 * x.T.to_sparse_coo().t(),
}
sparse_tensors = pytest.mark.filterwarnings("ignore:Sparse:UserWarning")


@sparse_tensors
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["float64", "float32", "bfloat16"])
def test_sparse_tensors(torch, layout, dtype):
    dense = torch.asarray(np.round(4 * A)).to(getattr(torch, dtype))
    tensor = LAYOUTS[layout](dense)
    result = ridge(tensor, torch.asarray(B).to_sparse())
    assert result.x.dtype == (torch.float64 if dtype == "float64" else torch.float32)
    assert ("sparse" in result.plan.backend) == (layout != "dense rows")
    assert_solves(result, lapack(np.round(4 * A), B, 1.0)[0], 1e-4)
    assert torch.equal(tensor.to_dense(), dense)


@sparse_tensors
@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("layout", ["coo", "csr", "dense rows"])
def test_estimators_take_sparse_tensors(torch, model, layout):
    X, y = LAYOUTS[layout](torch.asarray(A)), targets_for(model)
    predictions = clone(model).fit(X, torch.asarray(y)).predict(X)
    assert isinstance(predictions, torch.Tensor)
    np.testing.assert_allclose(predictions, clone(model).fit(A, y).predict(A), atol=1e-4)


@sparse_tensors
def test_a_batch_of_sparse_matrices_is_refused(torch):
    with pytest.raises(ValueError, match="1-D or 2-D.*one matrix at a time"):
        ridge(torch.ones(2, 3, 4).to_sparse(), np.ones(2))


@pytest.fixture
def cuda_tensors(torch, cupy, second, stats, monkeypatch):
    """Make PyTorch's CPU tensors pass for ones on the second GPU. Return the devices probed.

    Like PyTorch's own, the export refuses unless PyTorch's current device is the tensor's.
    """
    entered, probed, obstacle = [], [], health.obstacle
    their_pool = cupy.cuda.MemoryPool()

    @contextlib.contextmanager
    def device(tensors_device):
        entered.append(tensors_device)
        yield
        entered.pop()

    def export(tensor, **options):
        if not entered:
            raise BufferError("Can't export tensors on a different CUDA device index.")
        with second, cupy.cuda.using_allocator(their_pool.malloc):
            return cupy.asarray(tensor.numpy()).__dlpack__(**options)

    def probe(again=False):
        probed.append(cupy.cuda.runtime.getDevice())
        return obstacle(again)

    def view(x):
        """The host runtime's device memory can be read where it lies."""
        return torch.from_numpy(vector(x.data.ptr, x.size, x.dtype).reshape(x.shape))

    from array_api_compat import torch as namespace

    from ..hostcupy.libraries import vector

    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(torch.Tensor, "__dlpack_device__", lambda tensor: (2, 1))
    monkeypatch.setattr(torch.Tensor, "__dlpack__", export)
    monkeypatch.setattr(namespace, "from_dlpack", view)
    monkeypatch.setattr(health, "obstacle", probe)
    return probed


@sparse_tensors
@pytest.mark.parametrize("layout", [None, "csr", "csc", "repeated entries"])
def test_tensors_on_a_gpu_that_is_not_current(torch, cupy, second, cuda_tensors, layout):
    X = torch.asarray(A)
    result = ridge(LAYOUTS[layout](X) if layout else X, torch.asarray(B))
    assert result.plan.backend == ("cuda (sparse)" if layout else "cuda (dense)")
    assert set(cuda_tensors) == {1}
    with second:  # The answer must not lie in memory that the pool gives out again.
        _reused = [cupy.zeros(12) for _ in range(200)]
    assert isinstance(result.x, torch.Tensor) and error(to_host(result.x), TRUTH) < 1e-6


@sparse_tensors
def test_a_sparse_cuda_tensor_needs_cupy(torch, cuda_tensors, monkeypatch):
    monkeypatch.setattr(health, "obstacle", lambda: "CuPy is not installed")
    with pytest.raises(ValueError, match="needs CuPy.*move the tensors to the CPU"):
        ridge(torch.asarray(A).to_sparse(), B)


@pytest.mark.parametrize("source", ["numpy", "torch", "cupy"])
def test_spare_memory_goes_back_unless_the_caller_uses_cupy(
    cupy, second, request, monkeypatch, source
):
    monkeypatch.setattr(exchange, "SPARE_BYTES", 0)
    with second:
        X = cupy.asarray(A) if source == "cupy" else A
        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()
        cupy.empty(1 << 20)
    if source == "torch":
        request.getfixturevalue("cuda_tensors")
        X = request.getfixturevalue("torch").asarray(A)
    ridge(X, B, device="cuda:1" if source == "numpy" else None)
    with second:
        assert (pool.free_bytes() > 1 << 22) == (source == "cupy")
