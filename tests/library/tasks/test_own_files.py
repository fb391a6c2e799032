"""One file for each node."""

import numpy as np
import pytest

from pulm.errors import InputError

TABLES = [
    "name,size,site,kind\nann,1.5,north,a\nbo,2.5,north,a\ncy,,north,a\n",
    "kind;site;name;size\nb;south;di;10,5\nc;north;ed;20\nb;east;flo;4\n",
    "name,size,site,kind\n",
]
LAID_OUT = {
    "tables": TABLES,
    "libsvm": ["1 1:0.5\n1 2:1\n", "2 5:1\n3 1:4\n", ""],
    "no header": ["0.5,1,a\n1.5,2,a\n", "2.5,7,b\n3.5,1,c\n", ""],
}


def write(folder, contents):
    for node, content in enumerate(contents):
        (folder / f"s-{node}").write_text(content)
    return str(folder / "s-{node}")


def keep_only(folder, node):
    for path in folder.glob("s-*"):
        if path.name != f"s-{node}":
            path.unlink()


@pytest.mark.parametrize("node", range(3))
@pytest.mark.parametrize("kind", LAID_OUT)
def test_the_resolved_experiment_lets_a_node_agree_from_its_own_file(
    build, as_node, assert_same_node, tmp_path, kind, node
):
    settings = {
        "data": write(tmp_path, LAID_OUT[kind]),
        "standardize": True,
        "weighting": "samples",
    }
    whole = build(**settings)
    assert len(whole.experiment.task.classes) == 3
    assert_same_node(whole, build(held=[node], **settings), node)
    keep_only(tmp_path, node)
    assert_same_node(whole, as_node(whole, node), node)


def test_columns_are_matched_by_name_and_categories_pooled(build, tmp_path):
    task = build(data=write(tmp_path, TABLES), test_fraction=0).experiment.task
    assert (task.label, task.features) == ("kind", ["size", "site"])
    assert task.categories == {"site": ["east", "north", "south"]}


def test_a_node_that_sees_only_its_file_names_each_setting_it_needs(build, tmp_path):
    settings = {"data": write(tmp_path, TABLES), "standardize": True, "weighting": "samples"}
    settings["ignore"] = ["name"]
    whole = build(**settings)
    keep_only(tmp_path, 0)
    for names in (["categories"], ["classes"], ["mean", "scale"], ["total_samples"]):
        with pytest.raises(InputError, match=f"only node's file.*task.{names[0]}"):
            build(held=[0], **settings)
        settings |= {name: getattr(whole.experiment.task, name) for name in names}
    alone = build(held=[0], **settings)
    assert (alone.signature, alone.experiment) == (whole.signature, whole.experiment)


def test_nodes_with_columns_in_another_order_have_different_signatures(build, tmp_path):
    signatures = set()
    for header in ("a,b,y", "b,a,y"):
        data = write(tmp_path, [f"{header}\n0.5,2.5,0\n"])
        signatures.add(build(held=[0], data=data, classes=[0, 1]).signature)
    assert len(signatures) == 2


def test_one_class_against_the_rest_needs_no_list_of_classes(build, tmp_path):
    task = build(held=[0], data=write(tmp_path, ["0.5,a\n1.5,a\n"]), positive="b")
    assert task.gradient(0, task.start(0), 0)[1][-1] == 0.5


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (["0.5,a\n", "1.5,b\n"], "s-2: No such file"),
        (["0.5,a\n", "1.5,2,b\n", "1.5,b\n"], "2 columns .* but a table with 3 .* node 1"),
        (["x,y\n0.5,a\n", "1.5,b\n", "1.5,b\n"], "header at node 0, but .* no header"),
        (["x,y\n0.5,a\n", "z,y\n1.5,b\n", "x,y\n"], '"x" is numbers at node 0, but missing'),
        (["", "", ""], "is empty"),
    ],
)
def test_files_that_do_not_go_together_are_refused(build, tmp_path, contents, cause):
    with pytest.raises(InputError, match=cause):
        build(data=write(tmp_path, contents))


def test_arrays_of_different_shapes_are_refused(build, tmp_path):
    for node in range(2):
        np.savez(tmp_path / f"{node}.npz", x=np.ones((2, 3 + node)), y=[0, 1])
    with pytest.raises(InputError, match=r"but of shape \(4,\) at node 1"):
        build(2, data=str(tmp_path / "{node}.npz"))
