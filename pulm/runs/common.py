"""Which checkpoint a cluster rolls back to. The barrier imports this, so it avoids numpy."""

from collections.abc import Collection, Sequence


def common_checkpoint(held: Sequence[tuple[int, Collection[int]]]) -> int:
    """Return the round of the checkpoint to roll back to, or 0 if there is none.

    `held` has each node's epoch and the rounds of its checkpoints. Only the newest epoch counts,
    since an earlier epoch's checkpoints may be of abandoned rounds.

    Of the two newest checkpoints, choose the one that more nodes hold, or the newer in a tie. Nodes
    that stopped together are at most one checkpoint apart, and a node that died earlier must not
    take the others further back. Nodes that lack the chosen checkpoint adopt the parameters of
    those that hold it.
    """
    newest = max(epoch for epoch, _ in held)
    current = [own for epoch, own in held if epoch == newest]
    last_two = sorted({round for own in current for round in own})[-2:]
    return max(last_two, key=lambda it: (sum(it in own for own in current), it), default=0)
