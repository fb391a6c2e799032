"""A user's graph, from a file or from Python."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import InputError, load_experiment, simulate
from pulm.connectivity import network_warnings
from pulm.experiment.file import fingerprint
from pulm.network import channels
from pulm.runs.folder import RunFolder
from pulm.runs.summary import summarize
from pulm_cli import run

DIRECTED = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 3), (2, 0)])
UNDIRECTED = nx.lollipop_graph(3, 2)
for graph in DIRECTED, UNDIRECTED:
    nx.set_edge_attributes(graph, 0.25, "weight")
WRITERS = {
    "g.edgelist": nx.write_edgelist,
    "g.gz": nx.write_edgelist,
    "plain": lambda graph, path: nx.write_edgelist(graph, path, data=False),
    "commas": lambda graph, path: nx.write_edgelist(graph, path, delimiter=","),
    "tabs": lambda graph, path: nx.write_edgelist(graph, path, delimiter="\t", data=False),
    "weights": nx.write_weighted_edgelist,
    "names": lambda graph, path: nx.write_edgelist(nx.relabel_nodes(graph, "n{}".format), path),
    "from 1": lambda graph, path: nx.write_edgelist(nx.relabel_nodes(graph, (1).__add__), path),
    "pandas": lambda graph, path: path.write_text(
        ",target,source,weight\n"
        + "".join(f"{k},{b},{a},2\n" for k, (a, b) in enumerate(graph.edges))
    ),
    "header": lambda graph, path: path.write_text(
        "# a round table\nu v\n" + "".join(f"{a}  {b} # link\n" for a, b in graph.edges)
    ),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PULM_CACHE", str(tmp_path / "cache"))


def load(trace, settings=()):
    given = {"algorithm.name": "pulm", "task.dimension": 3, "network.trace": trace}
    return load_experiment(None, given | dict(settings))


def links(experiment):
    network = channels(experiment, range(experiment.nodes))
    return {(sender, node) for node, it in enumerate(network) for sender in it.senders}


@pytest.mark.parametrize("graph", [DIRECTED, UNDIRECTED], ids=["directed", "undirected"])
@pytest.mark.parametrize("form", WRITERS)
def test_an_edge_list_gives_the_graph_that_was_written(tmp_path, graph, form):
    WRITERS[form](graph, tmp_path / form)
    experiment = load(form)
    assert (experiment.nodes, experiment.network.directed) == (5, graph.is_directed())
    assert links(experiment) == {*graph.to_directed().edges}


@pytest.mark.parametrize("graph", [DIRECTED, UNDIRECTED, nx.path_graph(3, nx.DiGraph)])
@pytest.mark.parametrize("form", [nx.Graph.copy, nx.to_numpy_array, nx.to_scipy_sparse_array])
def test_python_gives_a_graph_or_its_matrix(graph, form):
    assert links(load(form(graph))) == {*graph.to_directed().edges}


def test_nodes_may_be_tuples_or_have_no_link():
    grid = nx.grid_2d_graph(2, 2)
    grid.add_node((5, 5))
    experiment = load(grid)
    assert links(experiment) == {*nx.DiGraph(nx.Graph([(0, 1), (0, 2), (1, 3), (2, 3)])).edges}
    assert "between node 4 and the other nodes" in network_warnings(experiment)[0]


@given(st.integers(1, 7), st.floats(0.1, 0.7), st.integers(0, 99))
def test_the_warning_comes_just_when_networkx_finds_no_strong_connection(nodes, density, seed):
    graph = nx.gnp_random_graph(nodes, density, seed, directed=True)
    assert bool(network_warnings(load(graph))) != nx.is_strongly_connected(graph)


def test_loss_applies_to_a_graph_and_the_mean_is_exact_on_real_nodes_too(tmp_path):
    nx.write_edgelist(DIRECTED, "g")
    experiment = load("g", {"network.loss": 0.3, "steps": 400})
    simulated = simulate(experiment)
    summary = simulated.summary
    assert summary["dropped_share"] == pytest.approx(0.3, abs=0.03)
    assert (summary["links_down_share"], summary["warnings"]) == (0, None)
    assert summary["average_error"] < 1e-9
    assert run(experiment).parameters.tobytes() == simulated.parameters.tobytes()
    (tmp_path / "g").unlink()  # A report, or a coordinator, may be on another machine.
    assert summarize(RunFolder(simulated.folder), None)["dropped_share"] == summary["dropped_share"]
    assert fingerprint(load("g", {"network.loss": 0.3, "nodes": 5})) == fingerprint(
        load(DIRECTED, {"network.loss": 0.3})
    )


def test_a_graph_without_a_cycle_is_read_both_ways_with_a_warning_or_as_told(tmp_path, caplog):
    (tmp_path / "chain").write_text("0 1\n1 2\n")
    assert len(links(load("chain"))) == 4
    assert "Each line of chain counts as a link both ways" in caplog.text
    result = simulate(load("chain", {"network.directed": True, "steps": 5}))
    assert (result.ok, (summary := result.summary)["incomplete"]) == (False, summary["warnings"])
    assert "The network is not strongly connected" in summary["warnings"][0]
    assert summary["warnings"][0] in caplog.text


def test_three_whole_numbers_stay_a_trace_that_ignores_loss_and_says_so(tmp_path, caplog):
    (tmp_path / "three").write_text("0 1 2\n1 2 0\n2 0 1\n")
    quiet = simulate(load("three", {"nodes": 3, "steps": 9}))
    assert not caplog.text
    lossy = simulate(load("three", {"nodes": 3, "steps": 9, "network.loss": 0.9}))
    assert "network.loss has no effect. It is only for a graph; a trace with rounds" in caplog.text
    assert np.array_equal(quiet.parameters, lossy.parameters)
    (tmp_path / "weights").write_text("0 1 2\n0 2 2\n")
    assert links(load("weights", {"nodes": 3})) == {(1, 2)}
    assert links(load("weights", {"network.directed": True})) == {(0, 1), (0, 2)}


@pytest.mark.parametrize(
    ("text", "settings", "said"),
    [
        ("0 1\n1 7\n7 0\n", {"nodes": 4}, "a graph of 8 nodes, but nodes = 4. Set nodes = 8"),
        ("a b\nb a\n", {"nodes": 4}, "Set nodes = 2"),
        ("0 1\n1 2\n2\n", {}, "line 3 is no edge"),
        ("0 1\n1 0\n1 -2\n", {}, "line 3: some nodes are whole numbers from 0"),
        ("(0, 0) (0, 1) {}\n", {}, "convert_node_labels_to_integers"),
        ("New York Paris {}\nParis Rome {}\n", {}, "line 1 is no edge"),
        ("time,source,target\n0,0,1\n1,1,0\n", {}, 'needs one column named "round"'),
        ("0 1 0 1\n1 0 1 0\n" * 2, {"network.directed": True}, "looks like an adjacency matrix"),
        ("source,target\n", {}, "or is empty"),
        ("0 1 9\n1 0 9\n", {"nodes": 2}, "If it is an edge list with data, set network.directed"),
        ("round,sender,receiver\n0,0,1\n", {"network.directed": True}, "Remove network.directed"),
    ],
)
def test_a_file_that_is_no_graph_is_refused_with_a_remedy(tmp_path, text, settings, said):
    (tmp_path / "g").write_text(text)
    with pytest.raises(InputError, match=said):
        links(load("g", settings))


@pytest.mark.parametrize("wrong", [np.ones((2, 3)), [(0, 1), (1, 2), (2, 0)], [[np.nan]], 3, {0}])
def test_an_object_that_is_no_graph_is_refused(wrong):
    with pytest.raises(InputError, match="a square matrix"):
        load(wrong)
