"""A cluster's keys. A key file holds everyone's public CURVE key, and one or all secret ones.

A node's file also holds the key for datagrams, which all nodes share. In place of keys, a file may
hold a `seed`, from which all of them follow for any number of nodes.
"""

import hmac
import json
import logging
import os
import socket
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq
from zmq.utils import z85

from pulm.errors import InputError
from pulm_net.addresses import Address

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

log = logging.getLogger("pulm")
VERSION = 1
SHARED_BYTES = SHORTEST_SEED = 32
COORDINATOR = "coordinator"
Socket = zmq.Socket[bytes]


def warn_of_no_keys(what: str, listener: socket.socket) -> None:
    _warn_once(what, Address(*listener.getsockname()[:2]))


@cache
def _warn_once(what: str, address: Address) -> None:
    if not os.environ.get("PULM_SKIP_KEYS_WARNING"):
        log.warning(
            "%s listens on %s without keys: anyone who reaches it can take part. "
            "See `pulm keys --help`.",
            *(what, address),
        )


def write_keys(folder: Path, nodes: int) -> None:
    """Write a key file for each process, and cluster.key for replicas that share one file.

    cluster.key holds all secret keys.
    """
    names = key_names(nodes)
    pairs = {name: [key.decode() for key in zmq.curve_keypair()] for name in names}
    public = {name: pair[0] for name, pair in pairs.items()}
    shared = {"shared": os.urandom(SHARED_BYTES).hex()}
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if any(folder.glob("*.key")):
            raise InputError(
                f"{folder} holds keys already. They are never replaced: choose another."
            )
        for file, owners in {"cluster": names, **{name: [name] for name in names}}.items():
            secret = {name: pairs[name][1] for name in owners}
            handle = os.open(folder / f"{file}.key", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with open(handle, "w") as stream:
                stored = {"version": VERSION, "public": public, "secret": secret}
                json.dump(stored if file == COORDINATOR else stored | shared, stream)
    except OSError as error:
        raise InputError(f"cannot write keys in {folder}: {error.strerror}.") from None


def _keys_from_seed(seed: str, nodes: int) -> dict[str, Any]:
    if len(seed) < SHORTEST_SEED:
        raise ValueError

    def key(name: str) -> bytes:
        return hmac.digest(seed.encode(), name.encode(), "sha256")

    secret = {name: z85.encode(key(name)) for name in key_names(nodes)}
    return {
        "public": {name: zmq.curve_public(it).decode() for name, it in secret.items()},
        "secret": {name: it.decode() for name, it in secret.items()},
        "shared": key("shared").hex(),
    }


def key_names(nodes: int) -> list[str]:
    return [COORDINATOR, *(f"node-{node}" for node in range(nodes))]


@dataclass(frozen=True)
class Keys:
    """One process's keys: its secret key, all public keys, and the shared key for datagrams."""

    name: str
    public: dict[str, bytes] = field(repr=False)
    secret: bytes = field(repr=False)
    shared: bytes | None = field(default=None, repr=False)

    @classmethod
    def load(cls, path: Path, name: str, nodes: int, datagrams: bool = False) -> "Keys":
        """Load the keys of `name` from a key file, or from the folder that `write_keys` filled."""
        path = path / f"{name}.key" if path.is_dir() else path
        remedy = f"Make keys with `pulm keys FOLDER --nodes {nodes}`."
        try:
            with path.open("rb") as file:
                stored = json.loads(file.read(2**22))
            if stored["version"] > VERSION:
                raise InputError(f"{path} has a newer format. Upgrade pulm to read it.")
            if "seed" in stored:
                stored = _keys_from_seed(stored["seed"], nodes)
            public = {who: key.encode() for who, key in stored["public"].items()}
            if not public.keys() >= {*key_names(nodes)}:
                raise InputError(f"{path} has keys for fewer than {nodes} nodes. {remedy}")
            if name not in stored["secret"]:
                raise InputError(f"{path} has no secret key for {name}. Use {name}.key.")
            secret = stored["secret"][name].encode()
            if any(len(key) != 40 for key in (secret, *public.values())):
                raise ValueError
            if zmq.curve_public(secret) != public[name]:
                raise ValueError
            if datagrams and "shared" not in stored:
                raise InputError(f"{path} is from a release with no key for datagrams. {remedy}")
            shared = bytes.fromhex(stored["shared"]) if datagrams else None
            if shared is not None and len(shared) != SHARED_BYTES:
                raise ValueError
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}. {remedy}") from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, zmq.ZMQError):
            raise InputError(f"{path} is not a key file, or is damaged. {remedy}") from None
        return cls(name, public, secret, shared)

    def guard(self, served: Socket) -> "ThreadAuthenticator":
        """Encrypt a listening socket, and admit listed keys only.

        The caller must stop the returned authenticator at the end.

        The check runs on a thread of its own and remembers nothing, so that nobody learns from it
        who subscribes.
        """
        from zmq.auth.thread import ThreadAuthenticator

        silent = logging.Logger("admission", logging.CRITICAL + 1)  # pyzmq would log keys.
        authenticator = ThreadAuthenticator(served.context, log=silent)
        authenticator.start()
        authenticator.configure_curve_callback("*", _AllowList(frozenset(self.public.values())))
        served.curve_server, served.curve_secretkey = True, self.secret
        return authenticator

    def present(self, dialing: Socket, to: str) -> None:
        """Make the socket's next connection an encrypted one, to the holder of that name's key."""
        dialing.curve_publickey, dialing.curve_secretkey = self.public[self.name], self.secret
        dialing.curve_serverkey = self.public[to]


@dataclass(frozen=True)
class _AllowList:
    keys: frozenset[bytes]

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self.keys
