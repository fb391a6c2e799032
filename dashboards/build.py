"""The Grafana dashboard. After a change, write its JSON again:

python -m dashboards.build
"""

from collections.abc import Iterator
from pathlib import Path

from grafana_foundation_sdk.builders import dashboard as parts
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard

from dashboards import panels
from dashboards.panels import figure, graph, log_graph, stacked_graph, thresholds

Panels = Iterator[Builder[dashboard.Panel]]
FILE = Path(__file__).parent / "grafana" / "pulm.json"
CHOSEN = 'node=~"$node"'
STATE = "pulm:node_state:known"
CONSENSUS = "pulm:consensus_error:estimate"
STATES = {
    0: ("down", "red"),
    1: ("starting", "yellow"),
    2: ("catching up", "orange"),
    3: ("taking part", "green"),
    4: ("finished", "blue"),
}


def rate(metric: str, *matchers: str) -> str:
    """Over ten seconds, since a link may carry only a few messages a second."""
    selector = f"{metric}{{{', '.join(matchers)}}}" if matchers else metric
    return f"rate({selector}[10s])"


def delivered(by: str, *matchers: str) -> str:
    heard = rate("pulm_messages_total", 'fate="heard"', *matchers)
    expected = rate("pulm_messages_total", *matchers)
    return f"sum by ({by}) ({heard}) / (sum by ({by}) ({expected}) > 0)"


def label(expr: str, name: str, value: str, source: str, pattern: str = "(.*)") -> str:
    return f'label_replace({expr}, "{name}", "{value}", "{source}", "{pattern}")'


def headline() -> Panels:
    yield figure(
        "Nodes up",
        "Nodes that are starting, catching up or taking part.",
        "none",
        {"up": f"sum(({STATE} > bool 0) - ({STATE} == bool 4))"},
    ).span(3)
    yield (
        figure(
            "Nodes down",
            "Nodes of the experiment that have not started, or have died.",
            "none",
            {"down": f"sum({STATE} == bool 0)"},
        )
        .span(3)
        .thresholds(thresholds("green", (1, "red")))
    )
    yield figure(
        "Rounds a second",
        "A round is one broadcast by every node.",
        "short",
        {"rounds": f"max({rate('pulm_compute_seconds_count')})"},
    ).thresholds(thresholds("red", (1e-9, "text")))
    yield (
        figure("Loss", "The mean of the nodes' own losses.", "none", {"loss": "avg(pulm_loss)"})
        .decimals(4)
        .span(3)
    )
    yield figure(
        "Consensus error",
        "The parameters' mean variance across nodes. Near zero, the nodes agree.",
        "sci",
        {"consensus error": CONSENSUS},
    ).decimals(1)
    yield (
        figure(
            "Delivered",
            "Messages heard in time, of those that the channel model let through.",
            "percentunit",
            {"delivered": delivered("")},
        )
        .decimals(1)
        .thresholds(thresholds("red", (0.5, "orange"), (0.75, "green")))
    )
    yield (
        figure(
            "Alerts",
            "How many alerts are firing. The last panel names them.",
            "none",
            {"alerts": 'count(ALERTS{alertstate="firing"}) or vector(0)'},
        )
        .span(3)
        .thresholds(thresholds("green", (1, "red")))
    )


def learning() -> Panels:
    yield graph(
        "Loss by node",
        "Each node's loss on its own data. Averaging has none.",
        "none",
        {"node {{node}}": f"max by (node) (pulm_loss{{{CHOSEN}}})"},
    )
    yield log_graph(
        "Consensus error",
        "The parameters' mean variance across nodes, estimated from 32 projections at one step.",
        {"consensus error": CONSENSUS},
    )
    yield log_graph(
        "W error",
        "How far the mixing is from an exact average when a step ends: ‖W − 1/n‖.",
        {"W error": "pulm:w_error:norm"},
    )


def cluster() -> Panels:
    yield (
        panels.network(
            "Who hears whom",
            "Arrows run from sender to receiver: grey above 90% delivered, red up to 10%.",
            graph_nodes(),
            graph_edges(),
        )
        .span(12)
        .height(12)
    )
    yield (
        panels.timeline(
            "Each node's state",
            "A node that is back from an absence catches up before it takes part again.",
            {"node {{node}}": f"{STATE}{{{CHOSEN}}}"},
            STATES,
        )
        .span(12)
        .height(12)
    )


def graph_nodes() -> str:
    """Every node, dead or alive, whatever the selector says: an edge needs both of its ends."""
    nodes = f'count_values by (node) ("state", {STATE})'
    nodes = label(label(nodes, "id", "$1", "node"), "mainstat", "node $1", "node")
    for value, (name, colour) in STATES.items():
        nodes = label(nodes, "title", name, "state", str(value))
        nodes = label(nodes, "color", colour, "state", str(value))
    return nodes


def graph_edges() -> str:
    share = f"""{delivered("node, sender", CHOSEN)}
        and on (node) {STATE} > 0 and on (sender) {label(STATE, "sender", "$1", "node")}"""
    edges = f'count_values by (node, sender) ("percent", round(100 * ({share})))'
    edges = label(label(edges, "source", "$1", "sender"), "target", "$1", "node")
    edges = f'label_join({edges}, "id", " to ", "sender", "node")'
    edges = label(edges, "mainstat", "$1%", "percent")
    for colour, percents in (("gray", ".*"), ("orange", ".|[1-8].|90"), ("red", ".|10")):
        edges = label(edges, "color", colour, "percent", percents)
    return edges


def links() -> Panels:
    yield (
        graph(
            "Delivered, by receiver",
            "Messages heard in time, of those that the channel model let through.",
            "percentunit",
            {"node {{node}}": delivered("node", CHOSEN)},
        )
        .min(0)
        .max(1)
    )
    yield graph(
        "Messages",
        "Late messages are missed ones that came after all. Rejected frames count as lost.",
        "suffix:/s",
        {
            "{{fate}}": f"sum by (fate) ({rate('pulm_messages_total', CHOSEN)})",
            "late": f"sum({rate('pulm_late_messages_total', CHOSEN)})",
            "rejected": f"sum({rate('pulm_rejected_messages_total', CHOSEN)})",
        },
    ).min(0)
    yield stacked_graph(
        "Faults in force",
        "What netem is doing to the cluster, by kind, origin and back end.",
        "none",
        {
            "{{kind}} ({{origin}}, {{backend}})": "max by (kind, origin, backend) "
            "(pulm_netem_faults * on (instance) group_left (backend) pulm_netem_backend > 0)"
        },
    ).decimals(0)


def speed() -> Panels:
    def a_round(name: str) -> str:
        seconds, rounds = (rate(f"pulm_{name}_seconds_{part}", CHOSEN) for part in ("sum", "count"))
        return f"sum({seconds}) / (sum({rounds}) > 0)"

    yield stacked_graph(
        "Where a round's time goes",
        "The mean over nodes. Time at the barrier includes the experiment's pace.",
        "s",
        {
            "computing": a_round("compute"),
            "at the barrier": a_round("barrier_wait"),
            "waiting for messages": a_round("message_wait"),
        },
    )
    yield graph(
        "Who is waited for",
        "How often the coordinator was found waiting for each node. A slow node stands out.",
        "percentunit",
        {
            "node {{node}}": "max by (node) "
            f"(avg_over_time(pulm_coordinator_waiting_for{{{CHOSEN}}}[30s]))"
        },
    ).min(0)
    yield graph(
        "Traffic",
        "A broadcast counts once as sent, and once at each receiver.",
        "Bps",
        {
            "sent": f"sum({rate('pulm_sent_bytes_total', CHOSEN)})",
            "received": f"sum({rate('pulm_received_bytes_total', CHOSEN)})",
        },
    ).min(0)


def details() -> Panels:
    yield graph(
        "Accuracy by node",
        "Each node's own model, on a sample of the test data.",
        "percentunit",
        {"node {{node}}": f"max by (node) (pulm_accuracy_ratio{{{CHOSEN}}})"},
    )
    yield log_graph(
        "Gradient norm by node",
        "On the node's own data, so it need not reach zero at the common optimum.",
        {"node {{node}}": f"max by (node) (pulm_gradient_norm{{{CHOSEN}}})"},
    )
    yield (
        panels.timeline(
            "Alerts",
            "Which alerts fired, and when.",
            {"{{alertname}} {{node}}": 'max by (alertname, node) (ALERTS{alertstate="firing"})'},
            {1: ("firing", "red")},
        )
        .no_value("None fired.")
        .span(8)
        .height(8)
    )


def node_selector() -> parts.QueryVariable:
    return (
        parts.QueryVariable("node")
        .label("Node")
        .datasource(panels.PROMETHEUS)
        .query(f"label_values({STATE}, node)")
        .refresh(dashboard.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(dashboard.VariableSort.NUMERICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .allow_custom_value(False)
        .current(dashboard.VariableOption(text="All", value="$__all"))
    )


def shadings() -> Iterator[parts.AnnotationQuery]:
    faults = 'max by (kind) (pulm_netem_faults{origin!="background"})'
    yield panels.shading("Faults", "red", faults, "{{kind}}")
    down = f"{STATE} == bool 0 and on () pulm_coordinator_round > 0"
    yield panels.shading("Nodes down", "orange", down, "node {{node}} is down")
    # These are nearly always in force, so their shade is grey.
    background = 'max(pulm_netem_faults{origin="background"})'
    yield panels.shading("Background faults", "#8e9aaf", background, "background faults")


def to_json() -> str:
    board = (
        parts.Dashboard("PULM")
        .uid("pulm")
        .description("Are the nodes learning, do they agree, and what is the network doing?")
        .time("now-5m", "now")
        .refresh("2s")
        .timepicker(parts.TimePicker().refresh_intervals(["1s", "2s", "5s", "30s"]))
        .tooltip(dashboard.DashboardCursorSync.CROSSHAIR)
        .with_variable(node_selector())
        .annotations([*shadings()])
    )
    for row in (headline, learning, cluster, links, speed, details):
        for panel in row():
            board.with_panel(panel)
    built = board.build()
    for number, placed in enumerate(built.panels or [], 1):
        placed.id_val = number
    return JSONEncoder(sort_keys=True, indent=2).encode(built) + "\n"


if __name__ == "__main__":
    FILE.write_text(to_json(), encoding="utf-8")
