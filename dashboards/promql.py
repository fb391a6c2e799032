"""Pieces of PromQL that several panels use."""

CHOSEN = 'node=~"$node"'
STATE = "pulm:node_state:known"
STATES = {
    0: ("down", "red"),
    1: ("starting", "yellow"),
    2: ("catching up", "orange"),
    3: ("taking part", "green"),
    4: ("finished", "blue"),
}


def rate(metric: str, *matchers: str) -> str:
    """Return a metric's rate over ten seconds, as a link may carry only a few messages a second."""
    return f"rate({_select(metric, *matchers)}[10s])"


def _select(metric: str, *matchers: str) -> str:
    return f"{metric}{{{', '.join(matchers)}}}" if matchers else metric


def delivered(by: str, *matchers: str) -> str:
    heard = _select("pulm:messages:rate", 'fate="heard"', *matchers)
    expected = _select("pulm:messages:rate", *matchers)
    return f"sum by ({by}) ({heard}) / (sum by ({by}) ({expected}) > 0)"


def label(expr: str, name: str, value: str, source: str = "", pattern: str = "(.*)") -> str:
    return f'label_replace({expr}, "{name}", "{value}", "{source}", "{pattern}")'


def or_placeholder(expr: str, value: int, /, **labels: str) -> str:
    """Fall back on a constant series, for panels that show an error when they get no series."""
    placeholder = f"vector({value})"
    for name, text in labels.items():
        placeholder = label(placeholder, name, text)
    return f"{expr} or on () {placeholder}"
