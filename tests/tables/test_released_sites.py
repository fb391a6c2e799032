"""The folders of sites that began under release 0.2, with the commands that made them."""

import shutil

import numpy as np
import pytest

from pulm import predict
from tests.support import ROOT

pytestmark = pytest.mark.thorough


@pytest.fixture
def released(tmp_path):
    """`run` is site 1 of a finished run, and `stopped` all sites of the same run after step 2."""
    folder = shutil.copytree(ROOT / "tests/fixtures/0.2/sites", tmp_path / "released")
    for stored in folder.rglob("experiment.toml"):  # The release wrote the whole path.
        stored.write_text(stored.read_text().replace("../..", str(folder)))
    return folder


def start(sites, site, out):
    own = out.parent / f"site-{site}.csv", "--label=state", f"--index={site}", f"--out={out}"
    sites.start(site, "train", *own, "--peers", ",".join(sites.peers), "--set=runtime.pace=0")


def probabilities(released, model):
    return predict(released / model, released / "site-2.csv").probabilities


def test_a_finished_site_opens_and_keeps_its_model(sites, released):
    before = probabilities(released, "run")
    start(sites, 1, released / "run")
    sites.says(1, "is waiting for the scores of nodes 0, 2")
    sites.close()
    assert "loaded the checkpoint of step 7" in sites.log(1)
    np.testing.assert_array_equal(before, probabilities(released, "run/node-1"))


def test_stopped_sites_go_on_to_the_model_of_an_unbroken_run(sites, released):
    unbroken = probabilities(released, "run")
    assert np.abs(probabilities(released, "stopped/node-0") - unbroken).max() > 0.01
    for site in range(3):
        start(sites, site, released / "stopped")
    sites.finish(0, 1, 2)
    for site in range(3):
        assert "loaded the checkpoint of step 2" in sites.log(site)
        found = probabilities(released, f"stopped/node-{site}")
        np.testing.assert_allclose(found, unbroken, atol=1e-6)


def test_a_stopped_site_whose_data_has_changed_is_refused(sites, released):
    file = released / "site-0.csv"
    file.write_text(file.read_text().replace("138.37", "183.37"))
    start(sites, 0, released / "stopped")
    sites.finish(0, status=2)
    assert "changed" in sites.log(0)
