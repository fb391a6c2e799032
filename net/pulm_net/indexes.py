"""Assigning node indexes to Compose's replicas.

A replica's number cannot serve as its index. When PULM_NODES is lowered, Compose keeps arbitrary
replicas, such as 2, 7 and 9, and it numbers new replicas on from the highest. So each replica
claims an index through a file named after that index, on a volume that all share. The replica keeps
the file locked, and writes its host name and IP address there.
"""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pulm.errors import InputError


class Holder(NamedTuple):
    """The replica that last claimed a node index. That replica may have gone since."""

    since: int
    host: str
    ip: str


def claims_folder() -> Path | None:
    return Path(folder) if (folder := os.environ.get("PULM_SEATS")) else None


def holders(folder: Path) -> dict[int, Holder]:
    """Return the last holder of each node index, ordered from the oldest claim to the newest."""
    found = {}
    for path in folder.glob("[0-9]*"):
        with suppress(OSError, ValueError):  # The file is being written.
            host, ip, _ = path.read_text().split("\n")
            found[int(path.name)] = Holder(path.stat().st_mtime_ns, host, ip)
    return dict(sorted(found.items(), key=lambda item: item[1]))


def claimant_ip(claim: Path) -> str | None:
    """Return the IP address of the replica that holds this claim file.

    Return None if there is no holder, or if its address has passed to a later claim's holder.
    """
    owners = {holder.ip: str(index) for index, holder in holders(claim.parent).items()}
    return next((ip for ip, index in owners.items() if index == claim.name), None)


def claim_index(folder: Path, nodes: int, numbered: Callable[[], int | None]) -> int:
    """Claim a free node index until this process ends.

    Prefer the index that this host had before, or else the index that `numbered` returns, or else
    the index that was claimed longest ago.
    """
    import fcntl

    host = socket.gethostname()
    had = {holder.host: index for index, holder in holders(folder).items() if index < nodes}
    wish = had[host] if host in had else numbered()
    since = {index: holder.since for index, holder in holders(folder).items()}
    for index in sorted(range(nodes), key=lambda index: (index != wish, since.get(index, 0))):
        try:
            claim = os.open(folder / str(index), os.O_WRONLY | os.O_CREAT, 0o644)
            fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
            os.ftruncate(claim, 0)
            os.write(claim, f"{host}\n{socket.gethostbyname(host)}\n".encode())
        except BlockingIOError:
            os.close(claim)
        except OSError as error:
            raise InputError(
                f"cannot claim a node index in {folder}: {error.strerror}. "
                "PULM_SEATS must name a folder that every node may write in."
            ) from None
        else:
            return index
    raise InputError(f"all {nodes} nodes are running already. For more, raise PULM_NODES.")
