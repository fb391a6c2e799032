"""The ways in which pulm stops, or refuses a frame. A `PulmError` is shown with no traceback."""


class PulmError(Exception):
    """The base class of the errors that pulm raises. The message names the cause and the remedy."""

    status = 1
    """The exit status with which the `pulm` command ends on this error."""


class InputError(PulmError):
    """A setting, file or argument is wrong. Trying again with the same input will not help."""

    status = 2
    """The exit status with which the `pulm` command ends on this error."""


class RunError(PulmError):
    """A run had started, but could not go on or fell short of its goal.

    For example, the training diverged, a user's rule or model raised an error, or a disk was full.
    """


class Incomplete(RunError):
    """The run has finished, but its result falls short. Starting again would change nothing."""


class RunIsOver(Incomplete):
    """A node has come back only after the others had finished."""

    def __init__(self, node: int) -> None:
        super().__init__(
            f"the run ended before node {node} was back in it, so it has no result. "
            "Take the model of another node, or start all nodes again."
        )


class Rejected(Exception):
    """A frame that is counted by this reason, and otherwise treated as lost."""

    def __init__(self, reason: str, node: int | None = None, frame: bytes = b"") -> None:
        """`frame` is the start of a frame from another experiment, which may say what differs."""
        self.reason, self.node, self.frame = reason, node, frame


def name_nodes(nodes: list[int]) -> str:
    named = ", ".join(map(str, nodes[:10])) + (f" and {len(nodes) - 10} more" if nodes[10:] else "")
    return f"nodes {named}" if len(nodes) > 1 else f"node {named}"
