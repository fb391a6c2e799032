"""The two queries of "Who hears whom". Grafana reads all that it draws from their labels."""

from dashboards.promql import CHOSEN, STATE, STATES, delivered, label, or_placeholder

INDEX = "pulm:node_index:known"
COUNT = f"scalar(max({INDEX}) + 1)"
# Half the ellipse's width and height, in pixels. Grafana does not scale it, so it is made for a
# panel of 24 by 16 cells in a window of 1280 pixels or more.
ACROSS, DOWN = 430, 225
SMALLEST, LARGEST = 8, 26
READABLE_LINKS = 60
TROUBLE = 90  # percent delivered


def _places() -> tuple[str, str]:
    """Return PromQL for each node's x and y, clockwise from the top.

    A single node is in the middle.
    """
    turn = f"2 * pi() * {INDEX} / {COUNT}"
    # Equal angles would crowd the nodes at the ellipse's narrow ends.
    angle = f"{turn} - 0.15 * sin(2 * {turn})"
    several = f"({COUNT} > bool 1)"
    return (
        f"round({ACROSS} * {several} * sin({angle}))",
        f"round(-{DOWN} * {several} * cos({angle}))",
    )


def nodes() -> str:
    """Return the query for every node, dead or alive.

    It ignores the node selector, because an edge needs both of its ends.
    """
    x, y = _places()
    columns = {
        "fixedx": x,
        "fixedy": y,
        "noderadius": f"clamp(round(0 * {INDEX} + 600 / {COUNT}), {SMALLEST}, {LARGEST})",
        "state": f"{STATE} or on (node) 0 * {INDEX}",
    }
    table = y
    for name, values in columns.items():
        table += f' * on (node) group_left ({name}) count_values by (node) ("{name}", {values})'
    # Each node dims a strip below itself, so they are drawn from the top down. Grafana keeps that
    # order only if the ids are not numbers.
    table = label(label(f"sort({table})", "id", "node$1", "node"), "mainstat", "$1", "node")
    for value, (name, colour) in STATES.items():
        table = label(table, "color", colour, "state", str(value))
        if colour != "green":  # Among many nodes, there is no room to name the usual state.
            table = label(table, "title", name, "state", str(value))
    middle = {"fixedx": "0", "fixedy": "0", "noderadius": str(LARGEST)}
    return or_placeholder(
        table, 0, id="none", mainstat="–", title="no nodes", color="gray", **middle
    )


def edges() -> str:
    """Return the query for the links into the chosen nodes.

    If those links are too many, it keeps only the worst of the links in trouble.
    """
    senders = label(INDEX, "sender", "$1", "node")
    percent = f"""(round(100 * {delivered("node, sender", CHOSEN)})
        and on (node) {INDEX} and on (node) {STATE} > 0 and on (sender) {senders})"""
    limit = f"100 - {100 - TROUBLE} * (scalar(count({percent})) > bool {READABLE_LINKS})"
    # Among equals, a fixed scramble of the two ends decides. So the links that are shown stay the
    # same between refreshes, and do not all lead to the same few nodes.
    ranked = f"""({percent} <= {limit})
        + on (node) group_left () ({INDEX} * 0.618 % 1) / 2
        + on (sender) group_left () ({senders} * 0.414 % 1) / 2"""
    shown = f"floor(bottomk({READABLE_LINKS}, {ranked}))"
    table = f'count_values by (node, sender) ("percent", {shown})'
    table = label(label(table, "source", "node$1", "sender"), "target", "node$1", "node")
    # The id goes into an arrowhead's url(#…), so it may hold no space.
    table = f'label_join({table}, "id", "-", "sender", "node")'
    table = label(table, "mainstat", "$1%", "percent")
    for colour, percents in (("gray", ".*"), ("orange", f".|[1-8].|{TROUBLE}"), ("red", ".|10")):
        table = label(table, "color", colour, "percent", percents)
    return table
