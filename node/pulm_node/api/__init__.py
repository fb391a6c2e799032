"""The API that makes a user's own script a node.

The script calls `cluster.py`. Its steps run on the engine (`script.py`, `steps.py`, `step.py`).
All else is gossip: each node publishes a status (`calls.py`, `board.py`), from which the nodes meet
(`collective.py`) for a collective (`means.py`, `weights.py`) and catch up (`recovery.py`).

`readings.py` is apart from these: it shares live readings, with no rounds and no collectives.
"""
