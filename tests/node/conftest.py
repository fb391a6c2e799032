import logging
import os

import pytest

from tests.node.by_hand import by_hand  # noqa: F401
from tests.node.copies import copies, forker  # noqa: F401


@pytest.fixture
def on_schedule(caplog, monkeypatch):
    caplog.set_level(logging.CRITICAL, "pulm")
    monkeypatch.setattr(os, "fsync", lambda _: None)  # No power fails here, and it is slow.
