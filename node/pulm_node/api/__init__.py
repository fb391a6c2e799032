"""The API that makes a user's own script a node.

The user's script calls `cluster.py`, and `script.py` carries those calls out.
"""
