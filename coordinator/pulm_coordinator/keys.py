"""A cluster's CURVE keys. A key file holds everyone's public key, and one or all secret keys."""

import json
import logging
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from pulm.errors import InputError

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

VERSION = 1
COORDINATOR = "coordinator"
Socket = zmq.Socket[bytes]


def write_keys(folder: Path, nodes: int) -> None:
    """One file for each process, and cluster.key with all secrets for replicas that share one."""
    names = [COORDINATOR, *(f"node-{node}" for node in range(nodes))]
    pairs = {name: [key.decode() for key in zmq.curve_keypair()] for name in names}
    public = {name: pair[0] for name, pair in pairs.items()}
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
                json.dump({"version": VERSION, "public": public, "secret": secret}, stream)
    except OSError as error:
        raise InputError(f"cannot write keys in {folder}: {error.strerror}.") from None


@dataclass(frozen=True)
class Keys:
    name: str
    public: dict[str, bytes] = field(repr=False)
    secret: bytes = field(repr=False)

    @classmethod
    def load(cls, path: Path, name: str, nodes: int) -> "Keys":
        """From a key file, or from the folder that `write_keys` filled."""
        path = path / f"{name}.key" if path.is_dir() else path
        remedy = f"Make keys with `pulm keys FOLDER --nodes {nodes}`."
        try:
            with path.open("rb") as file:
                stored = json.loads(file.read(2**22))
            if stored["version"] > VERSION:
                raise InputError(f"{path} has a newer format. Upgrade pulm to read it.")
            public = {who: key.encode() for who, key in stored["public"].items()}
            if not public.keys() >= {COORDINATOR, *(f"node-{node}" for node in range(nodes))}:
                raise InputError(f"{path} has keys for fewer than {nodes} nodes. {remedy}")
            if name not in stored["secret"]:
                raise InputError(f"{path} has no secret key for {name}. Use {name}.key.")
            secret = stored["secret"][name].encode()
            if any(len(key) != 40 for key in (secret, *public.values())):
                raise ValueError
            if zmq.curve_public(secret) != public[name]:
                raise ValueError
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}. {remedy}") from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, zmq.ZMQError):
            raise InputError(f"{path} is not a key file, or is damaged. {remedy}") from None
        return cls(name, public, secret)

    def guard(self, socket: Socket) -> "ThreadAuthenticator":
        """Encrypt a listening socket, and admit listed keys only. Stop the result at the end.

        The check runs on a thread of its own and remembers nothing, so that nobody learns from it
        who subscribes.
        """
        from zmq.auth.thread import ThreadAuthenticator

        silent = logging.Logger("admission", logging.CRITICAL + 1)  # It would log keys.
        authenticator = ThreadAuthenticator(socket.context, log=silent)
        authenticator.start()
        authenticator.configure_curve_callback("*", _Listed(frozenset(self.public.values())))
        socket.curve_server, socket.curve_secretkey = True, self.secret
        return authenticator

    def present(self, socket: Socket, to: str) -> None:
        """Make the socket's next connection an encrypted one, to the holder of that name's key."""
        socket.curve_publickey, socket.curve_secretkey = self.public[self.name], self.secret
        socket.curve_serverkey = self.public[to]


@dataclass(frozen=True)
class _Listed:
    keys: frozenset[bytes]

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self.keys
