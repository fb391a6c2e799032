"""A project's containers on one Docker engine, as the service's platform."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

from docker.errors import APIError

from pulm.errors import RunError
from pulm_netem.docker.engine import (
    HELPER_OF,
    Engine,
    connect,
    own_container,
    plain_errors,
    remove_labelled,
    survey,
)
from pulm_netem.docker.helper import Helper
from pulm_netem.plans.faults import Name
from pulm_netem.platform import FaultAgent, KernelPlatform, Member, start_rules
from pulm_netem.rules import Backend, ImpairedLink
from pulm_netem.service.control import Listener


class Containers(KernelPlatform):
    """The platform that makes faults in the containers of one Compose project or Swarm stack."""

    def __init__(
        self,
        engine: Engine,
        project: str,
        image: str,
        backend: str = "auto",
        transport: str = "zmq",
    ) -> None:
        super().__init__(backend, transport)
        self.engine, self.project, self.image = engine, project, image

    def can(self, probe: str) -> bool:
        with closing(Helper(self.engine, self.project, self.image, beside=None)) as helper:
            try:
                helper.run(probe)
            except RunError:
                return False
        return True

    def survey(self) -> dict[Name, Member]:
        return survey(self.engine, self.project)

    def order(self, verb: str, member: Member) -> None:
        try:
            getattr(self.engine, verb)(member.id)
        except APIError as error:
            if error.status_code != 409:  # The container is in that state already.
                raise RunError(error.explanation) from None

    def enter(self, member: Member) -> FaultAgent:
        with plain_errors():
            helper = Helper(self.engine, self.project, self.image, member.id)
            try:
                return _HelperAgent(helper, start_rules(self.backend, helper.run, member.address))
            except RunError:
                helper.close()
                raise


class _HelperAgent:
    def __init__(self, helper: Helper, rules: Backend) -> None:
        self._helper, self._rules = helper, rules
        self.packets, self.close = rules.packets, helper.close

    @property
    def alive(self) -> bool:
        return self._helper.alive

    @property
    def applied(self) -> Mapping[int, ImpairedLink]:
        return self._rules.applied

    def apply(self, wanted: Mapping[int, ImpairedLink]) -> None:
        self._rules.apply(wanted)


@contextmanager
def own_project(backend: str, transport: str) -> Iterator[tuple[Containers, Listener, bool]]:
    """Yield the platform and the control listener for the project of this container.

    The third value says whether the project is a Swarm stack.
    """
    engine = connect(mounted=True)
    with plain_errors():
        project, image, swarm = own_container(engine)
        # Listen first, so that a second service is refused before it removes the first's helpers.
        with closing(Listener()) as listener:
            remove_labelled(engine, f"{HELPER_OF}={project}")
            try:
                yield Containers(engine, project, image, backend, transport), listener, swarm
            finally:
                remove_labelled(engine, f"{HELPER_OF}={project}")
