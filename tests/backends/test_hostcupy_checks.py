"""Each of the host runtime's checks catches a planted fault, and passes the mended code."""

import numpy as np
import pytest

from rcgls_backends.cuda import runtime

from .. import hostcupy
from ..hostcupy import Fault, measure

pytestmark = pytest.mark.usefixtures("stats")

#: Statements of a kernel over x, 128 ones: what is reported, the fault, and the same mended.
PLANTED = {
    "a sum with no atomic": ("race", "x[0] += 1;", "atomicAdd(x, 1.0);"),
    "a read of another block's result": (
        "race",
        "x[i] = x[(i + 64) % 128] + 1;",
        "x[i] = x[i] + 1;",
    ),
    "a read of an unfinished sum": (
        "race",
        "atomicAdd(x, 1.0); if (i == 5) x[1] = x[0];",
        "atomicAdd(x, 1.0); if (i == 5) x[1] = x[2];",
    ),
    "stores that differ": ("race", "x[0] = i;", "x[0] = 7;"),
    "no barrier": (
        "race",
        "s[t] = i; x[i] = s[63 - t];",
        "s[t] = i; __syncthreads(); x[i] = s[63 - t];",
    ),
    "no barrier in a warp": (
        "race",
        "s[t] = i; x[i] = s[t ^ 1];",
        "s[t] = i; __syncwarp(); x[i] = s[t ^ 1];",
    ),
    "no fence before the last block reads": (
        "race",
        "if (t) return; x[i + 1] = 3; if (atomicAdd(x, 1.0) == 2) x[2] = x[1] + x[65];",
        "if (t) return; x[i + 1] = 3; __threadfence();"
        "if (atomicAdd(x, 1.0) == 2) x[2] = x[1] + x[65];",
    ),
    "one past the end": ("out of bounds", "x[i + 2] = 0;", "x[i + 1] = 0;"),
    "far from any array": ("out of bounds", "x[i + (1LL << 40)] = 0;", "x[i] = 0;"),
    "past shared memory": (
        "out of bounds",
        "s[t + 64] = i; __syncthreads(); x[i] = s[t];",
        "s[t] = i; __syncthreads(); x[i] = s[t];",
    ),
    "a misaligned pair": (
        "misaligned",
        "if (!i) *(double2*)(x + 1) = make_double2(1, 2);",
        "if (!i) *(double2*)(x + 2) = make_double2(1, 2);",
    ),
}


def launch(cupy, body, x):
    source = f"""extern "C" __global__ void planted(double* x) {{
        __shared__ double s[64];
        const int t = threadIdx.x, i = 64 * blockIdx.x + t;
        {body}
    }}"""
    cupy.RawKernel(source, "planted")((2,), (64,), (x,))


@pytest.mark.parametrize("name", PLANTED)
def test_faults_in_a_kernel(cupy, name):
    report, faulty, mended = PLANTED[name]
    launch(cupy, mended, cupy.ones(129))
    with pytest.raises(Fault, match=report):
        launch(cupy, faulty, cupy.ones(129))


def test_our_kernels_must_stay_inside_a_view(cupy):
    whole = cupy.ones((8, 1))
    kernel, y = runtime.Kernel("vector_subtract"), whole[:4]
    kernel(4, *[cupy.ones((4, 1))] * 8, 1, y, 4, 1, cupy.ones(1))
    with pytest.raises(Fault, match="out of bounds"):
        kernel(5, *[cupy.ones((5, 1))] * 8, 1, y, 5, 1, cupy.ones(1))


def test_freed_memory_is_out_of_bounds(cupy):
    x = cupy.ones(129)
    address = np.uint64(x.data.ptr)
    launch(cupy, "x[i] = 0;", address)
    del x
    with pytest.raises(Fault, match="freed"):
        launch(cupy, "x[i] = 0;", address)


def test_reused_memory_reads_as_nan(cupy):
    cupy.ones(100)
    assert np.isnan(cupy.empty(100).get()).all()


def test_blocks_and_warps_run_in_changing_orders(cupy):
    orders = set()
    for _ in range(40):
        x = cupy.zeros(5)
        launch(cupy, "if (t % 32 == 0) x[1 + i / 32] = atomicAdd(x, 1.0);", x)
        orders.add(tuple(x.get()[1:]))
    assert len(orders) == 8  # Either block first, and in each block either warp.


def test_devices_cannot_reach_each_other(cupy):
    from cupy import cublas

    with cupy.cuda.Device(1):
        x = cupy.ones(129)
        launch(cupy, "x[i] = 0;", x)
    assert float(cupy.asarray(x.get()).sum()) == 1
    with pytest.raises(Fault, match="another device"):
        launch(cupy, "x[i] = 0;", np.uint64(x.data.ptr))
    with pytest.raises(Fault, match="another device"):
        cublas.nrm2(x)


@pytest.mark.parametrize("order", ["blocking", "event", "host", None])
@pytest.mark.parametrize("use", ["kernel", "library", "copy"])
def test_streams_must_wait_for_each_other(cupy, order, use):
    stream, x = cupy.cuda.Stream(non_blocking=order != "blocking"), cupy.ones((4, 4))
    read = {"kernel": lambda: x + 3, "library": lambda: x @ x, "copy": x.copy}[use]
    if order == "event":
        stream.wait_event(cupy.cuda.get_current_stream().record())
    elif order == "host":
        cupy.cuda.get_current_stream().synchronize()
    with stream:
        if order:
            assert read().get().min() >= 1
        else:
            with pytest.raises(Fault, match="between streams"):
                read()
    cupy.cuda.Device().synchronize()


def captured(cupy, task, stream=None, mode=None):
    with stream or cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture(mode)
        try:
            value = task()
        finally:
            graph = stream.end_capture()
    return graph, value


def test_a_graph_runs_only_when_launched_and_on_current_data(cupy, stats):
    x, pool = cupy.ones(129), cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(pool.malloc):
        graph, y = captured(cupy, lambda: cupy.zeros(129) + 2 * x)
    assert np.isnan(y.get()).all()
    for value in (3, 4):
        x.fill(value)
        stats.reset()
        graph.launch()
        assert (stats.calls, stats.graphs, stats.launches, stats.memsets) == (1, 1, 2, 1)
        assert (y.get() == 2 * value).all()


def test_a_graph_must_keep_its_memory(cupy):
    arrays = [cupy.ones(129)]
    graph, _ = captured(cupy, lambda: launch(cupy, "x[i] = 0;", arrays[0]))
    address = arrays.pop().data.ptr
    with pytest.raises(Fault, match="freed"):
        graph.launch()
    while not arrays or not 0 <= address - arrays[-1].data.ptr < 512:
        arrays.append(cupy.ones(64))
    with pytest.raises(Fault, match="another array"):
        graph.launch()


@pytest.mark.parametrize("call", ["wait", "device wait", "default stream", "malloc"])
def test_calls_that_spoil_a_capture(cupy, call):
    x, stream = cupy.ones(4), cupy.cuda.Stream()

    def on_the_default_stream():
        with cupy.cuda.Stream.null:
            x.fill(2)

    def task():
        with pytest.raises(RuntimeError, match="StreamCapture(Unsupported|Implicit)"):
            calls[call]()
        with pytest.raises(RuntimeError, match="StreamCaptureInvalidated"):
            x.fill(2)

    calls = {
        "wait": stream.synchronize,
        "device wait": cupy.cuda.Device().synchronize,
        "default stream": on_the_default_stream,
        "malloc": lambda: cupy.cuda.Memory(512),
    }
    with pytest.raises(RuntimeError, match="StreamCaptureInvalidated"):
        captured(cupy, task, stream, cupy.cuda.runtime.streamCaptureModeGlobal)
    assert not stream.is_capturing() and x.get().tolist() == [1] * 4


def test_cupy_refuses_libraries_and_transfers_in_a_capture(cupy):
    x = cupy.ones((4, 4))
    with pytest.raises(NotImplementedError, match="capture"):
        captured(cupy, lambda: x @ x)
    with pytest.raises(RuntimeError, match="(?i)captur"):
        captured(cupy, lambda: cupy.asarray(np.ones(4)))
    with pytest.raises(RuntimeError, match="capturing"):
        captured(cupy, x.get)


def test_the_meter_sees_python_and_not_the_kernels(cupy, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("tests.hostcupy.meter.perf_counter", lambda: clock[0])
    x, totals = cupy.ones(100), []

    def task():
        clock[0] += 2
        doubled = 2 * x
        clock[0] += 3
        totals.append(float(doubled.sum()))
        return totals[-1]

    found = measure(task, repeats=3)
    assert found.value == 200 and totals == [200] * 4
    assert found.gaps.tolist() == [2, 3, 0, 0, 0] and len(found.trace) == 4
    assert hostcupy.stats.launches == 2  # The repeats ran none.
    with pytest.raises(RuntimeError, match="does not repeat"):
        measure(lambda: [totals.append(x + 1) for _ in range(len(totals))])
