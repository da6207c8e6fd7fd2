"""Work that threads share gives what one thread gives."""

import gc
import threading
import weakref

import numpy as np
import pytest
from scans import hiss
from scipy import ndimage

from dctmc_cli.numerics import arrays, differences, slabs, smoothing, threads
from dctmc_cli.numerics.compiled import convolution
from dctmc_cli.numerics.threads import threaded_map, threaded_sum
from dctmc_cli.propagators.base import Memo


@pytest.fixture(autouse=True)
def four_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 4)


def test_a_map_inside_another_gets_the_threads_that_are_spare():
    meeting = threading.Barrier(4, timeout=10)

    def inner(first):
        return threaded_map(lambda n: (meeting.wait(), first + n)[1], range(2))

    assert threaded_map(inner, [10, 20]) == [[10, 11], [20, 21]]


def test_a_map_holds_nothing_until_a_collection_of_garbage():
    gc.disable()
    try:
        values = [weakref.ref(value) for value in threaded_map(np.zeros, range(8))]
        assert not any(value() is not None for value in values)
    finally:
        gc.enable()


def test_threads_that_wait_for_a_memo_lend_their_cores():
    memo, names, asking = Memo(), set(), threading.Barrier(4, timeout=10)

    def part(_):
        names.add(threading.get_ident())
        threading.Event().wait(0.01 * (len(names) < 2))

    threaded_map(
        lambda _: (asking.wait(), memo.get(0, lambda: threaded_map(part, range(500)))), range(4)
    )
    assert len(names) > 1


def test_a_sum_keeps_its_order_and_an_error_reaches_the_caller():
    late = threading.Event()

    def term(n):
        late.wait(10) if n == 0 else n == 9 and late.set()
        return [n]

    assert threaded_sum(term, range(10)) == [*range(10)]
    with pytest.raises(ZeroDivisionError):
        threaded_map(lambda n: 1 / (n - 7), range(20))


def test_slabs_give_what_the_whole_image_gives(monkeypatch):
    images, spectrum = hiss((2, 17, 5, 6)).real, hiss((1, 36, 9, 12))
    convolve = convolution.PaddedConvolution(spectrum, (17, 5, 6), (36, 9, 12))
    whole, jumps = convolve(images), differences.jump_lengths(images)
    for module in (arrays, differences, slabs):
        monkeypatch.setattr(module, "THREADED_ENTRIES", 0)
    monkeypatch.setattr(convolution, "SHARED_POINTS", 0)
    assert np.array_equal(convolve(images), whole)
    assert np.array_equal(differences.jump_lengths(images), jumps)
    assert (
        np.array_equal(copy := arrays.contiguous(images[0].T), images[0].T)
        and copy.flags.c_contiguous
    )
    blurs = (
        f(images[0], [1, 2, 0.5], mode="wrap")
        for f in (smoothing.smoothed, ndimage.gaussian_filter)
    )
    np.testing.assert_allclose(*blurs, atol=1e-14)
