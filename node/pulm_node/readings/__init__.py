"""Live readings: every node's latest values, by gossip. The method is ours, and not the paper's.

Each name, and each step of a name, is a gossip table with one entry for each node. There are no
rounds and no states, and nothing is acknowledged. `api/readings.py` runs this on threads.

    tables.py    which entries are held: versions, restarts, ages and the limit on memory
    schedule.py  which entries are sent when, within the budget
    format.py    values and entries as bytes
    topic.py     the three together, as a topic of the gossip layer
    node.py      that topic behind sealed packets, and what the log says (through notices.py)
    latest.py    what the user gets
    metrics.py   what Prometheus gets
"""
