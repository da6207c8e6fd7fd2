"""Groups that are each spread like the whole, whatever the order of the points."""

import numpy as np
import pytest
from series import bowl

from dctmc_cli.numerics.partition import even_partition


def rings(count, each):
    turns, heights = np.meshgrid(2 * np.pi * np.arange(each) / each, np.linspace(-0.7, 0.7, count))
    points = np.column_stack([np.cos(turns).ravel(), np.sin(turns).ravel(), heights.ravel()])
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("points", "count"), [(bowl(104, 1), 13), (rings(8, 12), 12)], ids=["spiral", "rings"]
)
def test_no_group_lies_on_one_side_where_every_nth_point_does(points, count):
    groups = even_partition(points, count)
    assert sorted(np.concatenate(groups)) == list(range(len(points)))
    assert {len(group) for group in groups} == {8}
    assert np.linalg.norm(points[::count].mean(axis=0)) > 0.6
    assert max(np.linalg.norm(points[group].mean(axis=0)) for group in groups) < 0.15


@pytest.mark.parametrize("count", [1, 6, 60])
def test_points_around_a_circle_are_dealt_in_turn(count):
    groups = even_partition(rings(1, 60), count)
    assert [list(group) for group in groups] == [list(range(g, 60, count)) for g in range(count)]


def test_points_in_one_place_are_dealt_in_turn():
    assert [list(group) for group in even_partition(np.ones((5, 3)), 2)] == [[0, 2, 4], [1, 3]]
