"""Which of Compose's replicas is which node.

A replica's number cannot tell. Where PULM_NODES is lowered Compose keeps any of them, such as 2, 7
and 9, and it numbers new ones on from the highest. So each takes a seat: a file named after an
index, on a volume that all share. It keeps the file locked, and writes there who and where it is.
"""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pulm.errors import InputError


class Holder(NamedTuple):
    """Who took a seat last. It may have gone since."""

    since: int
    host: str
    ip: str


def claims_folder() -> Path | None:
    return Path(folder) if (folder := os.environ.get("PULM_SEATS")) else None


def holders(folder: Path) -> dict[int, Holder]:
    """By index, the latest last."""
    found = {}
    for path in folder.glob("[0-9]*"):
        with suppress(OSError, ValueError):  # It is being written.
            host, ip, _ = path.read_text().split("\n")
            found[int(path.name)] = Holder(path.stat().st_mtime_ns, host, ip)
    return dict(sorted(found.items(), key=lambda item: item[1]))


def claimant_ip(claim: Path) -> str | None:
    """None also where the holder has gone, and its address has passed to another."""
    owners = {holder.ip: str(index) for index, holder in holders(claim.parent).items()}
    return next((ip for ip, index in owners.items() if index == claim.name), None)


def claim_index(folder: Path, nodes: int, numbered: Callable[[], int | None]) -> int:
    """Until this process ends, hold the seat that this host had before, or else the one that it is
    `numbered` for, or else the one that was taken longest ago."""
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
                f"cannot take a seat in {folder}: {error.strerror}. "
                "PULM_SEATS must name a folder that every node may write in."
            ) from None
        else:
            return index
    raise InputError(f"all {nodes} nodes are running already. For more, raise PULM_NODES.")
