import numpy as np
import pytest

from pulm.errors import InputError
from pulm.tasks.base import Evaluation


def test_the_outlier_moves_node_0_alone(build, as_node):
    plain, far = build(model="average"), build(model="average", outlier=1000.0)
    assert np.array_equal(far.start(0), plain.start(0) + 1000)
    assert np.array_equal(as_node(far, 2).start(2), plain.start(2))
    assert (plain.start(1).shape, plain.evaluate(plain.start(1))) == ((1024,), Evaluation())


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2\n3,4\n5,6\n",
        "room;a;b\nhall;1,5;2\nlab;3;4\nroof;5;6\n",
        "node,a,b\n0,1.5,2\n1,3,4\n2,5,6\n",
    ],
)
def test_row_i_is_node_is_vector(build, as_node, tmp_path, content):
    (tmp_path / "v.csv").write_text(content)
    task = build(model="average", data=tmp_path / "v.csv")
    assert [as_node(task, node).start(node).tolist() for node in range(3)] == [
        [1.5, 2],
        [3, 4],
        [5, 6],
    ]


def test_float32_arrays_stay_float32(build, tmp_path):
    for node in range(3):
        np.save(tmp_path / f"{node}.npy", np.full((2, 2), node, np.float32))
    vector = build(model="average", data=str(tmp_path / "{node}.npy")).start(2)
    assert (vector.dtype, vector.tolist()) == (np.float32, [2] * 4)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (["1,2\n3,4\n"], "2 rows.*Set nodes = 2"),
        (["1,2\n3,\n5,6\n"], "line 2, column 1"),
        (["1,2\n", "3,4\n", "5,6,7\n"], "v-2.csv has 3 numbers"),
        (["a,b\n1,2\n", "b,a\n3,4\n", "a,b\n5,6\n"], "v-1.csv has.*Save them alike"),
    ],
)
def test_vectors_that_do_not_fit_are_refused(build, tmp_path, contents, cause):
    for node, content in enumerate(contents):
        (tmp_path / f"v-{node}.csv").write_text(content)
    name = "v-0.csv" if len(contents) == 1 else "v-{node}.csv"
    with pytest.raises(InputError, match=cause):
        build(model="average", data=str(tmp_path / name))
