"""Link faults without a kernel's help, for nodes that a local launcher has started.

The launcher writes the rules for the links *into* each node to a file (`rules.py`). A wrapper
around the node's transport (`wrappers.py`) passes what comes through those rules (`emulator.py`).
The node's logic sees only a worse network, and nothing here names a link out of the node.
"""
