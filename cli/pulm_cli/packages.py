"""The packages of the requirements.txt beside a script, in an environment on top of pulm's own."""

import hashlib
import logging
import os
import re
import shutil
import site
import subprocess
import sys
import sysconfig
import time
import venv
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path

from pulm.errors import InputError
from pulm.files import locked

log = logging.getLogger("pulm")
REQUIREMENTS = "requirements.txt"
# Nodes that start within this time of a failed installation belong to the same `docker compose up`,
# and do not try again.
SAME_START_SECONDS = 20


def python_for(script: Path) -> str:
    """Return an interpreter that has the script's packages, and install them first if needed.

    Packages are installed only where PULM_PACKAGES names a folder for them, as in our image.
    """
    requirements, cache = script.with_name(REQUIREMENTS), os.environ.get("PULM_PACKAGES")
    if not (cache and requirements.is_file()):
        return sys.executable
    present = {it.name.lower(): it.version for it in reversed([*distributions()]) if it.name}
    began = time.time()
    try:
        key = hashlib.sha256(repr([sys.version, sorted(present.items())]).encode())
        for content in _contents(requirements, set()):
            key.update(content)
        folder = Path(cache, key.hexdigest()[:16]).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder, None):  # The first node installs, and the others wait for it.
            failed = folder / "failed"
            if failed.exists() and failed.stat().st_mtime > began - SAME_START_SECONDS:
                raise InputError(f"{requirements} could not be installed a moment ago; see above.")
            if not (folder / "done").exists():
                _install(requirements, folder, present.get("torch"))
    except OSError as error:
        raise InputError(
            f"cannot install {requirements}: {error.filename or cache}: {error.strerror}."
        ) from None
    return str(folder / "env/bin/python")


def _contents(file: Path, seen: set[Path]) -> Iterator[bytes]:
    """Yield the bytes of a requirements file, and of the wheels and further lists that it names."""
    seen.add(file.resolve())
    yield (content := file.read_bytes())
    if file.suffix in (".txt", ".in"):
        for word in re.sub(r"#.*", "", content.decode(errors="replace")).split():
            if os.path.isfile(named := file.parent / word) and named.resolve() not in seen:
                yield from _contents(named, seen)


def _install(requirements: Path, folder: Path, torch: str | None) -> None:
    log.warning("installing %s, once for all nodes", requirements)
    environment = folder / "env"
    shutil.rmtree(environment, ignore_errors=True)
    venv.create(environment, symlinks=True)
    # pip then takes our packages as installed, and leaves them alone. `--target` would fetch torch
    # anew, and `system_site_packages` does not reach into another virtual environment.
    ours = "".join(f"import site; site.addsitedir({it!a})\n" for it in site.getsitepackages())
    inside = sysconfig.get_path("purelib", "venv", {"base": str(environment)})
    Path(inside, "pulm.pth").write_text(ours)
    (folder / "constraints.txt").write_text(f"torch=={torch}\n" if torch else "")
    pip = [f"{environment}/bin/python", "-P", "-m", "pip", "install", "--quiet", "--no-input"]
    done = subprocess.run(
        [*pip, "--disable-pip-version-check", "-r", requirements, "-c", folder / "constraints.txt"],
        cwd=requirements.parent,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    )
    (folder / ("failed" if done.returncode else "done")).touch()
    if done.returncode:
        said = "".join(f"\n  {line[:300]}" for line in done.stdout.strip().splitlines()[-6:])
        kept = f" torch stays at {torch}, so allow that version." if "torch" in said else ""
        raise InputError(
            f"pip cannot install {requirements}. Fix it, or the access to pip's index.{kept}{said}"
        )
