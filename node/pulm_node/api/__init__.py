"""A user's own script as a node: `cluster` is what it calls, and `script` how that is done."""
