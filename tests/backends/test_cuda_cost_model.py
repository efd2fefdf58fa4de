"""The cost model, on runs whose times can be worked out by hand, and on a small solve."""

import numpy as np
import pytest

from benchmarks import cost_model
from benchmarks.cards import CARDS, Card
from rcgls_gpu.datasets import make_text_problem

from ..hostcupy.meter import Measurement
from ..hostcupy.stats import Call, Work

#: It moves 100 GB a second, and does 1 TFLOP in float32, at the share of its peak that is assumed.
CARD = Card("round", 100, 125e9, 1.25e12, 50, 10e12)
IDLE = Work(1000, 256_000, *[0] * 8)


def microseconds(calls, gap=0.0, copies=1):
    run = Measurement(None, calls, np.array([0.0 if c.in_graph else gap for c in calls] + [0.0]))
    return 1e6 * CARD.seconds(run, copies)


def test_python_and_the_device_overlap_until_a_wait():
    short, long = Call("kernel", work=IDLE), Call("kernel", 10**7, work=IDLE)
    assert microseconds([short] * 10, gap=16e-6) == pytest.approx(10 * 20 + 2)
    assert microseconds([long] * 10, gap=16e-6) == pytest.approx(20 + 10 * 102)
    assert microseconds([long, Call("wait")] * 10) == pytest.approx(10 * (4 + 102 + 10))


def test_a_graphs_nodes_cost_the_host_nothing():
    nodes = [Call("kernel", work=IDLE, in_graph=True)] * 50
    assert microseconds([Call("graph"), *nodes], gap=20e-6) == pytest.approx(30 + 2 + 50)


def test_a_narrow_kernel_is_slower_than_its_bytes():
    wide = Call("kernel", 32 * 10**5, work=IDLE._replace(requests=10**5, busiest_block=100))
    narrow = wide._replace(work=wide.work._replace(blocks=1, busiest_block=10**5))
    assert CARD.busy_seconds(wide) == pytest.approx(32e-6)
    assert CARD.busy_seconds(narrow) == pytest.approx(64e-6)
    arithmetic = IDLE._replace(float64_instructions=10**4)
    whole, tenth = (Call("kernel", work=arithmetic._replace(blocks=n)) for n in (100, 10))
    assert CARD.busy_seconds(tenth) == pytest.approx(10 * CARD.busy_seconds(whole))


def test_work_on_the_host_grows_with_the_problem_and_calls_do_not():
    call = [Call("kernel", work=IDLE)]
    assert microseconds(call, gap=50e-6, copies=100) == pytest.approx(56)
    assert microseconds(call, gap=1300e-6, copies=100) == pytest.approx(300 + 100 * 1000 + 6)


@pytest.mark.slow
def test_a_larger_problem_takes_more_steps(stats, unfactored):
    problem = cost_model.Problem(*make_text_problem(3000, 3000, words=10, rng=0), alpha=3.0)
    card, options = CARDS[0], {"method": "sweep"}
    small, large = (problem.ours(card, copies, options) for copies in (1.0, 1000.0))
    assert len(large.trace) > 1.5 * len(small.trace)
    assert card.seconds(large, 1000) > card.seconds(small)
    rival, python_ratio, cell = cost_model.predict(
        cost_model.Row(lambda: problem, "lsmr", options), [card]
    )
    assert rival == "lsmr" and float(python_ratio) > 0 and " ms, " in cell
