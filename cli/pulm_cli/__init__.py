"""The `pulm` command. Its one public name is `run`, which is `pulm run` as a function."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pulm_cli.launcher import run

__all__ = ["run"]


def __getattr__(name: str) -> object:
    if name != "run":
        raise AttributeError(f"module 'pulm_cli' has no attribute {name!r}")
    from pulm_cli.launcher import run

    return run
