from tests.node.by_hand import by_hand  # noqa: F401
