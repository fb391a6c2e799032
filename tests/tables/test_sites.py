"""Machines that each have only their own file."""

import json
import shutil

import pytest

from pulm.runs.folder import RunFolder
from pulm_net.keys import write_keys
from pulm_netem.plans.faults import Fault
from pulm_netem.rules import backends
from tests.netem.lan import Lan
from tests.netem.radio import radio, radio_faults
from tests.support import also, flags, wait_for
from tests.tables.sites import assert_is_the_pooled_model, train


def assert_all_have_the_pooled_model(sites):
    for site in range(3):
        folder = sites.folder / str(site)
        summary = RunFolder(folder).summary()
        assert summary["accuracy"] == pytest.approx(assert_is_the_pooled_model(folder))
        assert [it["test_samples"] for it in summary["sites"]] == [30, 12, 18]
        assert summary["node"] == site
        said = (folder / f"node-{site}/sites.json").read_text()
        assert "quarry" in said
        assert "secret" not in said


@pytest.mark.root
@pytest.mark.parametrize("transport", ["zmq", "multicast"])
def test_three_hosts_that_lose_packets_end_with_the_pooled_model(sites, transport):
    write_keys(keys := sites.folder / "keys", 3)
    with Lan(range(3), offload=False) as lan:
        lan.take_over(backends(transport)["nftables"])
        links = tuple((a, b) for a in range(3) for b in range(3) if a != b)
        lan.apply(Fault("loss", "all links", links, amount=0.1))
        place = ["--multicast", "--set=runtime.interface=eth1"]
        place = ["--peers", ",".join(lan.address.values())] if transport == "zmq" else place
        train(sites, *place, "--keys", keys, prefix=lan.inside)
    assert_all_have_the_pooled_model(sites)


@pytest.mark.root
def test_by_the_clock_hosts_whose_links_move_end_with_the_pooled_model(sites):
    with radio(3, radio_faults(3, up=0.7)) as lan:
        settings = flags({"runtime.interface": "eth1", "runtime.sync": "clock"})
        train(sites, "--multicast", *settings, "--set=algorithm.rounds=200", prefix=lan.inside)
    assert_all_have_the_pooled_model(sites)


def test_sites_agree_and_a_second_start_remembers_it(sites, capfd):
    train(sites, "--peers", ",".join(sites.peers))
    assert capfd.readouterr().out.count("at this site") == 3
    assert_all_have_the_pooled_model(sites)
    with sites.files[0].open("a") as file:
        file.write("secret,100,1,mine,sound\n")
    sites.files = sites.files[:1]
    train(sites, "--peers", ",".join(sites.peers), status=2)
    assert "the data or the settings have changed" in sites.log(0)


def test_every_site_names_a_disagreement(sites):
    sites.files[1].write_text(sites.files[1].read_text().replace("heat", "warmth"))
    train(sites, "--peers", ",".join(sites.peers), status=2)
    for site in range(3):
        assert 'column "heat" is numbers at nodes 0, 2, but missing at node 1' in sites.log(site)


def test_a_site_that_never_comes_is_named(sites):
    sites.files = sites.files[:1]
    train(sites, "--peers", ",".join(sites.peers), "--set=runtime.start_timeout=0.5", status=1)
    assert "up to 0.5 s (runtime.start_timeout) to compare columns with nodes 1, 2" in sites.log(0)
    assert "cannot agree on the data with nodes 1, 2" in sites.log(0)
    assert "have agreed" not in sites.log(0)
    schema_log = json.loads((sites.folder / "0/node-0/sites.json").read_text())
    assert (schema_log["agreed"], schema_log["turns"][0]["0"]["rows"]) == (False, 150)


@pytest.mark.thorough
def test_plain_nodes_under_a_barrier_agree_too(sites):
    sites.settings |= {
        "task.data": "site-{node}.csv",
        "task.label": "state",
        "task.standardize": True,
        "task.weighting": "samples",
        "task.regularization": 0,
        "task.ridge": 1,
        "algorithm.name": "pulm-newton",
        "steps": 12,
    }
    sites.coordinator()
    for site, file in enumerate(sites.files):
        (home := sites.folder / str(site)).mkdir()
        shutil.move(file, home)
        sites.node(site, "--out=run", cwd=home)
    sites.finish()
    for site in range(3):
        assert_is_the_pooled_model(sites.folder / f"{site}/run/node-{site}")
    assert json.loads((sites.folder / "1/run/node-1/sites.json").read_text())["version"] == 2


def start_site(sites, site, *arguments):
    own = sites.files[site], "--label=state", f"--index={site}", f"--out={sites.folder}/{site}"
    return sites.start(site, "train", *own, "--peers", ",".join(sites.peers), *arguments)


@pytest.mark.parametrize("transport", [also("zmq"), also("udp")])
def test_a_site_that_has_lost_its_folder_rejoins(sites, transport):
    """The tolerance cannot be met without it, so the others go on until it is back."""
    slowly = {"runtime.pace": 0.1, "runtime.death_timeout": 1, "runtime.transport": transport}
    *_, last = [start_site(sites, site, *flags(slowly)) for site in range(3)]
    wait_for(lambda: len(RunFolder(sites.folder / "2").history(2)) > 1, "a step")
    last.kill()
    last.wait()
    shutil.rmtree(sites.folder / "2")
    start_site(sites, 2, *flags(slowly))
    sites.finish(0, 1, 2)
    assert_all_have_the_pooled_model(sites)


@pytest.mark.root
@pytest.mark.parametrize("stopping", [(), ("--set=algorithm.patience=20",)], ids=["fixed", "early"])
def test_when_nobody_hears_a_site_all_name_it_and_save_their_models(sites, stopping):
    """The unheard site's own loss shows nothing. The cut heals before the scores are pooled."""
    with Lan(range(3), offload=False) as lan:
        lan.take_over(backends("zmq")["nftables"])
        sites.peers, folders = [*lan.address.values()], [sites.folder / str(i) for i in range(3)]
        for site, file in enumerate(sites.files):
            own = file, "--label=state", "--model=mlp", f"--index={site}", f"--out={folders[site]}"
            more = "--peers", ",".join(sites.peers), "--set=steps=200", "--set=runtime.pace=0.02"
            sites.start(site, "train", *own, *more, *stopping, prefix=lan.inside(site))
        wait_for(lambda: RunFolder(folders[2]).segments(2), "the training to begin")
        lan.apply(Fault("cut", "2->*", ((2, 0), (2, 1))))
        wait_for(lambda: all(RunFolder(folders[i]).parameters(i) is not None for i in (0, 1)), "it")
        lan.apply()
        sites.finish(0, 1, 2, status=1)
    for site, folder in enumerate(folders):
        assert "The model lacks the data of node 2," in sites.log(site)
        assert RunFolder(folder).summary()["shares"][2] == 0
        assert (folder / "model.safetensors").exists()
