"""Kernels that have only some of the modules."""

import subprocess
import sys
from contextlib import closing
from functools import partial

import pytest

from pulm import load_experiment
from pulm.errors import InputError, RunError
from pulm_cli.doctor import probe_backend
from pulm_netem.kubernetes.pods import Pods
from pulm_netem.kubernetes.protocol import Hello
from pulm_netem.kubernetes.sidecar import connect
from pulm_netem.plans.faults import Fault
from pulm_netem.plans.targets import Topology
from pulm_netem.platform import GET_IFB, GET_NETEM, GET_NFTABLES, KernelPlatform, Member
from pulm_netem.rules import CLEAR
from pulm_netem.service.injector import Injector
from pulm_netem.service.main import Service
from tests.netem.lan import Lan
from tests.netem.test_rules import assert_clean, send


class Agent:
    alive = True

    def __init__(self, rules):
        self.rules = rules

    def __getattr__(self, name):
        return getattr(self.rules, name)

    def close(self):
        self.rules.shell(CLEAR)


class Namespaces(KernelPlatform):
    """Hosts on which `nft` refuses the expression `lacking`, as it does without its module."""

    def __init__(self, lan, lacking):
        super().__init__("nftables", "zmq")
        self.lan, self.lacking = lan, lacking

    def shell(self, host, commands):
        return self.lan.shell(host, commands.replace(self.lacking, "absent"))

    def can(self, probe):
        try:
            self.shell("switch", CLEAR + probe)
        except RunError:
            return False
        return True

    def survey(self):
        return {
            node: Member(str(node), "running", False, False, address, str(node))
            for node, address in self.lan.address.items()
        }

    def order(self, verb, member):
        raise RunError("only links")

    def enter(self, member):
        return Agent(self.backend(partial(self.shell, int(member.id)), member.address))


@pytest.mark.root
@pytest.mark.parametrize("lacking", ["numgen", "nothing"])
def test_cuts_need_no_numgen_and_random_loss_is_refused_by_name_without_it(lacking):
    topology = Topology(load_experiment(None, {"nodes": 2, "network.kind": "full"}))
    with Lan(range(2)) as lan:
        platform = Namespaces(lan, lacking)
        service = Service(injector := Injector(platform), topology, 0, 0)
        service.answer({"add": [{"kind": "cut", "links": "0->1"}]})
        assert send(lan, 0, 1, 20).lost == 1
        assert_clean(lan, 1, 0)
        platform.check([Fault("loss", "", amount=1.0)])
        background = {it["kind"] for it in service.answer({"strength": 10})["faults"]}
        assert background == ({"cut"} if lacking == "numgen" else {"cut", "loss"})
        finding = probe_backend("nftables", platform)
        assert finding.ok == (lacking == "nothing")
        if lacking == "numgen":
            assert "cuts, but no random loss" in finding.found
            with pytest.raises(InputError, match="loss 10% needs nft_numgen"):
                service.answer({"add": [{"kind": "loss", "links": "all", "amount": "10%"}]})
        injector.close()


@pytest.mark.root
def test_the_service_learns_of_the_kernel_from_a_sidecar_of_this_release_or_the_last():
    def service(host):
        return lan.call(host, Pods, lan.address[host], "127.0.0.1", "nftables", "zmq")

    with Lan(range(3)) as lan:
        pods = service(0)
        module = sys.executable, "-m", "pulm_netem.kubernetes.sidecar"
        with subprocess.Popen([*lan.inside(2), *module, lan.address[0], "2", lan.address[2]]) as it:
            try:
                assert (pods.backend.name, pods.drops_at_random) == ("nftables", True)
            finally:
                it.terminate()
        pods = service(1)
        with closing(lan.call(2, connect, lan.address[1])) as earlier:
            earlier.send(Hello(node=2, address=lan.address[2], passes=["NftBackend"]))
            assert (pods.backend.name, pods.drops_at_random) == ("nftables", True)


def test_the_remedies_name_every_module_and_send_no_mac_to_modprobe():
    assert "sch_netem sch_htb cls_u32" in GET_NETEM
    assert "nf_tables nft_numgen" in GET_NFTABLES
    for remedy in GET_NETEM, GET_IFB, GET_NFTABLES:
        assert remedy.startswith("On a Linux host")
        assert "update Docker Desktop" in remedy
