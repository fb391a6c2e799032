"""Naming the settings in which another process differs from this one.

Processes compare one fingerprint, which only says that something differs. So they also send a
checksum for each setting that is not at its default. No value leaves the machine.
"""

import json
import struct
import zlib
from collections.abc import Mapping
from typing import Any

from pulm.experiment.file import flatten, shared_settings
from pulm.experiment.settings import Experiment

DATA = "data"
"""Stands among the settings for the columns, classes and shapes that the data decided."""
LONGEST_VALUE = 60
_PAIR = struct.Struct("<II")  # the checksums of a setting's name and of its value


class SettingChecksums:
    """The checksums of one experiment's shared settings, and of `more` that must match."""

    def __init__(self, experiment: Experiment, more: Mapping[str, Any]) -> None:
        shared = shared_settings(experiment) | dict(more)
        self._values = {name: more.get(name, it) for name, it in flatten(experiment).items()}
        self._own = {_checksum(name): _checksum(value) for name, value in shared.items()}
        self.encoded = b"".join(_PAIR.pack(*pair) for pair in self._own.items())

    @classmethod
    def for_barrier(cls, experiment: Experiment) -> "SettingChecksums":
        """Cover what `barrier_fingerprint` covers."""
        optional = experiment.runtime.sync == "auto"
        return cls(experiment, {"runtime.sync": "auto" if optional else "barrier"})

    def explain(self, encoded: bytes) -> str | None:
        """Say how the process with these checksums differs, as a sentence without its subject."""
        if len(encoded) % _PAIR.size:
            return None
        theirs = dict(_PAIR.iter_unpack(encoded))

        def differs(name: str) -> bool:
            return theirs.get(_checksum(name)) != self._own.get(_checksum(name))

        if names := [name for name in self._values if differs(name)]:
            listed = " and ".join(f"{name} (here {_shown(self._values[name])})" for name in names)
            return f"has another {listed}. Give every machine the same settings"
        if differs(DATA):
            return "has data with other columns, classes or shapes. Give every node the same kind"
        return None


def _checksum(value: Any) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def _shown(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value)
    return text if len(text) <= LONGEST_VALUE else f"{text[:LONGEST_VALUE]}…"
