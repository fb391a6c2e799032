"""The Grafana dashboard. After a change, write its JSON again:

python -m dashboards.build
"""

from collections.abc import Iterator
from pathlib import Path

from grafana_foundation_sdk.builders import dashboard as parts
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard

from dashboards import link_graph, panels
from dashboards.panels import Queries, figure, graph, log_graph, stacked_graph, thresholds
from dashboards.promql import CHOSEN, STATE, STATES, delivered, label, or_placeholder, rate

Panels = Iterator[Builder[dashboard.Panel]]
FILE = Path(__file__).parent / "grafana" / "pulm.json"
CONSENSUS = "pulm:consensus_error:estimate"
READABLE_ROWS = 12
DELIVERED = "The share of messages that arrived in time. Simulated losses are not counted."


def headline() -> Panels:
    """Yield the top row. Beside Grafana's docked menu, six titles of nine letters fit."""
    yield figure(
        "Nodes up",
        "Nodes that are starting, catching up or taking part.",
        "none",
        {"up": f"sum(({STATE} > bool 0) - ({STATE} == bool 4))"},
    )
    rounds = f"max({rate('pulm_compute_seconds_count')})"
    rare = "max(rate(pulm_compute_seconds_count[10m])) and max(changes(pulm_step[10s])) > 0"
    yield figure(
        "Rounds/s",
        "A round is one broadcast by every node. With long local steps, this is a ten-minute mean.",
        "short",
        {"rounds": f"{rounds} > 0 or {rare} or {rounds}"},
    ).thresholds(thresholds("red", (1e-9, "text")))
    yield figure(
        "Loss", "The mean of the nodes' own losses.", "none", {"loss": "avg(pulm_loss)"}
    ).decimals(4)
    yield figure(
        "Consensus",
        "The consensus error: the parameters' mean variance across nodes. Near zero, they agree.",
        "sci",
        {"consensus error": CONSENSUS},
    ).decimals(1)
    yield (
        figure(
            "Delivered",
            DELIVERED,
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
        ).thresholds(thresholds("green", (1, "red")))
    )


def learning() -> Panels:
    yield graph(
        "Loss by node",
        "Each node's loss on its own data. In a partition, each side fits only its own.",
        "none",
        {"node {{node}}": f"max by (node) (pulm_loss{{{CHOSEN}}})"},
    )
    yield log_graph(
        "Consensus error",
        "How much the nodes' parameters differ: their mean variance, estimated at one common step.",
        {"consensus error": CONSENSUS},
    )
    yield log_graph(
        "W error",
        "How far the nodes are from an exact average when a step ends: the paper's ‖W − 1/n‖.",
        {"W error": "pulm:w_error:norm"},
    )


def logged() -> Panels:
    means = f"avg by (name) (pulm_logged{{{CHOSEN}}})"
    yield graph(
        "Logged numbers",
        "The mean over nodes of what a script gave to cluster.log, other than loss and accuracy.",
        "none",
        {"{{name}}": or_placeholder(means, 0, name="nothing logged")},
    ).span(24)


def readings() -> Panels:
    def by_name(aggregate: str, metric: str) -> Queries:
        series = f"{aggregate} by (name) (pulm_reading_{metric}{{{CHOSEN}}})"
        return {"{{name}}": or_placeholder(series, 0, name="no readings")}

    yield graph(
        "Readings: mean",
        "Each node's mean of the values that it holds, averaged over the nodes.",
        "none",
        by_name("avg", "mean"),
    )
    yield graph(
        "Readings: nodes",
        "How many nodes' values a node holds, at the node that holds the fewest.",
        "none",
        by_name("min", "nodes"),
    )
    yield graph(
        "Readings: age",
        "The age of the oldest value that any node holds.",
        "s",
        by_name("max", "oldest_seconds"),
    )


def cluster() -> Panels:
    yield (
        panels.network(
            "Who hears whom",
            "Sender to receiver: grey above 90% delivered, red up to 10%. "
            f"At most the {link_graph.READABLE_LINKS} worst links.",
            link_graph.nodes(),
            link_graph.edges(),
        )
        .span(24)
        .height(16)
    )
    chosen = f"{STATE}{{{CHOSEN}}}"
    # At the start few nodes are known and all are down, and each would get a row.
    few = f"count({chosen}) < count({STATE}) or max(pulm_seats) <= {READABLE_ROWS}"
    rows = f"""{chosen} and on () count({chosen}) <= {READABLE_ROWS} and on () ({few})
        or ({chosen} == 0 or {chosen} == 2) and on () max(pulm_round offset 5s) > 0"""
    yield (
        panels.timeline(
            "Each node's state",
            f"Above {READABLE_ROWS} nodes, only those that were down or catching up have a row.",
            {"worst node": or_placeholder(f"min({STATE})", -1), "node {{node}}": rows},
            {-1: ("no nodes", "gray")} | STATES,
        )
        .span(24)
        .height(9)
    )


def links() -> Panels:
    yield (
        graph(
            "Delivered, by receiver",
            DELIVERED,
            "percentunit",
            {"node {{node}}": delivered("node", CHOSEN)},
        )
        .min(0)
        .max(1)
    )
    yield graph(
        "Messages",
        "Heard: in time. Missed: not in time. Late: missed, but arrived later. Rejected: invalid.",
        "suffix:/s",
        {
            "{{fate}}": f"sum by (fate) ({rate('pulm_messages_total', CHOSEN)})",
            "late": f"sum({rate('pulm_late_messages_total', CHOSEN)})",
            "rejected": f"sum({rate('pulm_rejected_messages_total', CHOSEN)})",
        },
    ).min(0)
    yield stacked_graph(
        "Faults in force",
        "The faults being injected, by their kind, who asked for them, and how they are made.",
        "none",
        {
            "{{kind}} ({{origin}}, {{backend}})": "max by (kind, origin, backend) "
            "(pulm_netem_faults * on (instance) group_left (backend) pulm_netem_backend > 0)"
        },
    ).decimals(0)


def datagrams() -> Panels:
    worst = label(f"max by (node) (pulm_packet_loss_ratio{{{CHOSEN}}})", "name", "node $1", "node")
    coded = label("min(pulm_expected_loss_ratio)", "name", "expected loss")
    yield (
        graph(
            "Packet loss, by receiver",
            "Datagrams lost on each node's worst link. Keep runtime.expected_loss above it.",
            "percentunit",
            {"{{name}}": or_placeholder(f"{worst} or {coded}", 0, name="no datagrams")},
        )
        .min(0)
        .span(12)
    )
    due, came, overflowed = (
        f"sum({rate(f'pulm_{it}_datagrams_total', CHOSEN)})"
        for it in ("due", "received", "overflowed")
    )
    missing = f"{due} - {came}"
    yield (
        graph(
            "Lost datagrams",
            "If a node's receive buffer overflows, lower runtime.megabits or raise rmem_max.",
            "suffix:/s",
            {"missing": or_placeholder(missing, 0), "overflowed": or_placeholder(overflowed, 0)},
        )
        .min(0)
        .span(12)
    )


def speed() -> Panels:
    def a_round(name: str) -> str:
        seconds, rounds = (rate(f"pulm_{name}_seconds_{part}", CHOSEN) for part in ("sum", "count"))
        return f"sum({seconds}) / (sum({rounds}) > 0)"

    yield stacked_graph(
        "Where a round's time goes",
        "The mean over nodes. By the clock, a node waits for messages until the round is over.",
        "s",
        {
            "computing": a_round("compute"),
            "waiting for the round to open": a_round("barrier_wait"),
            "waiting for messages": a_round("message_wait"),
        },
    )
    held_up = f"max by (node) ({rate('pulm_coordinator_held_up_seconds_total', CHOSEN)})"
    no_barrier = label("max(pulm_by_barrier) == 0", "name", "no barrier in use")
    yield (
        graph(
            "Nodes that delay the barrier",
            "The share of time spent waiting for a node after half of the nodes had arrived.",
            "percentunit",
            {"{{name}}": f"{label(held_up, 'name', 'node $1', 'node')} or on () {no_barrier}"},
        )
        .min(0)
        .max(1)
    )
    yield graph(
        "Traffic",
        "A broadcast counts once as sent, and once at each receiver.",
        "Bps",
        {
            "sent": f"sum({rate('pulm_sent_bytes_total', CHOSEN)})",
            "received": f"sum({rate('pulm_received_bytes_total', CHOSEN)})",
        },
    ).min(0)


def synchronization() -> Panels:
    pacer = "(pulm_by_barrier + 2 * pulm_by_clock{})".format
    chosen = f"max by (node) ({pacer(f'{{{CHOSEN}}}')} and on (node) pulm_state > 1)"
    few = f"count(pulm_by_barrier{{{CHOSEN}}}) <= {READABLE_ROWS}"
    few += f" and (count({chosen}) < count(pulm_state > 1) or max(pulm_seats) <= {READABLE_ROWS})"
    yield (
        panels.timeline(
            "How each node is synchronized",
            f"What ends a node's rounds. Above {READABLE_ROWS} nodes, choose some to see them.",
            {
                "worst node": or_placeholder(f"min({pacer('')} and on (node) pulm_state > 1)", -1),
                "node {{node}}": f"{chosen} and on () ({few})",
            },
            {
                -1: ("no nodes", "gray"),
                0: ("neighbours", "purple"),
                1: ("barrier", "green"),
                2: ("clock", "blue"),
            },
        )
        .span(12)
        .height(9)
    )
    # Nodes are scraped at different instants, so each one's round is carried on to now.
    since = "(time() - timestamp(pulm_round))"
    now = f"max by (node) (pulm_round + {rate('pulm_compute_seconds_count')} * {since})"
    behind = f"round(scalar(max({now})) - {now}) and on (node) pulm_round{{{CHOSEN}}}"
    yield (
        graph(
            "Rounds behind the fastest node",
            "An estimate, to within a few rounds. The sides of a partition may drift apart.",
            "none",
            {"node {{node}}": behind},
        )
        .min(0)
        .decimals(0)
        .span(12)
        .height(9)
    )


def details() -> Panels:
    yield graph(
        "Accuracy by node",
        "Each node's own model, on a sample of the test data, or of its own if there is none.",
        "percentunit",
        {"node {{node}}": f"max by (node) (pulm_accuracy_ratio{{{CHOSEN}}})"},
    )
    yield log_graph(
        "Gradient norm by node",
        "On the node's own data, so it need not reach zero at the common optimum.",
        {"node {{node}}": f"max by (node) (pulm_gradient_norm{{{CHOSEN}}})"},
    )
    firing = 'max by (alertname, node) (ALERTS{alertstate="firing"})'
    yield (
        panels.timeline(
            "Alerts",
            "Which alerts fired, and when.",
            {"{{alertname}} {{node}}": or_placeholder(firing, 0, alertname="none")},
            {0: ("all quiet", "green"), 1: ("firing", "red")},
        )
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
    down = f"{STATE} == bool 0 and on () (pulm_coordinator_round > 0 or pulm_round > 0)"
    yield panels.shading("Nodes down", "orange", down, "node {{node}} is down")
    # Background faults are nearly always in force, and would cover every graph in dashed lines.
    background = 'max(pulm_netem_faults{origin="background"})'
    shade = panels.shading("Background faults", "#8e9aaf", background, "background faults")
    yield shade.enable(False)


def to_json() -> str:
    board = (
        parts.Dashboard("PULM")
        .uid("pulm")
        .description("Are the nodes learning, do they agree, and what is the network doing?")
        .time("now-5m", "now")
        # Panels never load if the replies take longer than this.
        .refresh("5s")
        .timepicker(parts.TimePicker().refresh_intervals(["2s", "5s", "10s", "30s", "1m"]))
        .tooltip(dashboard.DashboardCursorSync.CROSSHAIR)
        .with_variable(node_selector())
        .annotations([*shadings()])
    )
    rows = headline, learning, cluster, links, speed, synchronization, datagrams
    for row in (*rows, logged, readings, details):
        for panel in row():
            board.with_panel(panel)
    built = board.build()
    for number, placed in enumerate(built.panels or [], 1):
        placed.id_val = number
    return JSONEncoder(sort_keys=True, indent=2).encode(built) + "\n"


if __name__ == "__main__":
    FILE.write_text(to_json(), encoding="utf-8")
