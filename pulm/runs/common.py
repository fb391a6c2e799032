"""Which checkpoint a cluster goes back to. The barrier imports this, so it needs no numpy."""

from collections.abc import Collection, Sequence


def common_checkpoint(held: Sequence[tuple[int, Collection[int]]]) -> int:
    """Of the two newest checkpoints of all, the one that more nodes hold, or else the newer.

    `held` has each node's era, and the rounds of its checkpoints. Those of an earlier era may be
    of rounds that were given up. Nodes that lack the chosen one adopt from those that hold it.
    Stopped nodes are at most one apart; one that died earlier must not take the others back.
    """
    newest = max(epoch for epoch, _ in held)
    current = [own for epoch, own in held if epoch == newest]
    last_two = sorted({round for own in current for round in own})[-2:]
    return max(last_two, key=lambda it: (sum(it in own for own in current), it), default=0)
