"""A pass that is cut into slabs gives what the whole pass gives."""

import operator

import numpy as np
import pytest
from scans import hiss
from scipy import ndimage

from dctmc_cli.numerics import distances, slabs, threads


@pytest.fixture(autouse=True)
def thin_slabs(monkeypatch):
    for module in (distances, slabs):
        monkeypatch.setattr(module, "THREADED_ENTRIES", 10)
    monkeypatch.setattr(slabs, "SLAB_ENTRIES", 70)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)


@pytest.mark.parametrize(
    "shapes",
    [
        [(500,), (), (1,)],
        [(2, 19, 3, 4), (2, 1, 1, 1), (19, 3, 4)],
        [(17, 1, 1), (1, 5, 1), (6,)],
        [(1, 3), (40, 1), ()],
        [(3, 4, 5), (4, 5), (3, 1, 1)],
    ],
)
def test_the_arrays_broadcast_as_in_one_pass(shapes):
    def mixed(first, second, third):
        calls.append(1)
        return first * second + 1j * third

    arrays, calls = [hiss((np.prod(s, dtype=int),)).real.reshape(s) for s in shapes], []
    found, total = (
        slabs.pointwise(mixed, *arrays),
        slabs.summed(lambda *a: mixed(*a).sum(), *arrays),
    )
    assert len(calls) > 2 or found.size < 70
    assert np.array_equal(found, mixed(*arrays)) and total == pytest.approx(found.sum())


def test_a_function_that_works_in_place_takes_no_new_array():
    values = np.arange(400.0).reshape(20, 20)
    assert slabs.pointwise(operator.imul, values, 2) is values
    assert np.array_equal(values.ravel(), 2 * np.arange(400))


@pytest.mark.parametrize("filled", [0.7, 0.99, 1])
def test_the_distance_from_a_masks_edge_is_scipys(filled):
    mask, steps = np.random.default_rng(0).random((9, 14, 11)) < filled, np.array([0.7, 1.0, 1.3])
    expected = ndimage.distance_transform_edt(np.pad(mask, 1), steps)[1:-1, 1:-1, 1:-1]
    np.testing.assert_allclose(distances.from_edge(mask, steps), expected, rtol=1e-6)
