import logging

import pytest

from tests.node.by_hand import ByHand
from tests.tables.sites import write_sites


@pytest.fixture
def sites(tmp_path):
    with ByHand(tmp_path, {"nodes": 3}) as cluster:
        cluster.files = write_sites(tmp_path)
        yield cluster


@pytest.fixture
def said(caplog):
    """What `train` has announced so far."""
    caplog.set_level(logging.INFO, "pulm")
    return lambda: caplog.text
