"""Reading a user's TOML file into checked settings, with errors that a person can act on."""

import codecs
import difflib
import re
import tomllib
import typing
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from pulm.errors import InputError

MAX_BYTES = 4 * 2**20
Model = TypeVar("Model", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over 4 MB, too large for settings. Is it a data file?")
    try:
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", text).rstrip("\x1a"))
    except (ValueError, RecursionError) as error:
        hint = "Write key = value, with text in straight quotes and / in paths."
        if odd := _odd_space(text, error):
            hint = f"That line has a {odd}, as from a web page. Type a plain space, or delete it."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def _odd_space(text: str, error: Exception) -> str | None:
    """Return the name of an invisible or unusual space in the line that the error names."""
    number = int(found[1]) if (found := re.search(r"at line (\d+)", str(error))) else 0
    line = re.split(r"\r\n?|\n", text)[number - 1]
    odd = (it for it in line if it != " " and unicodedata.category(it) in ("Zs", "Cf"))
    return next((unicodedata.name(it).lower() for it in odd), None)


def checked(
    model: type[Model],
    given: dict[str, Any],
    source: str,
    context: object = None,
    more_keys: Iterable[str] = (),
) -> Model:
    """Validate `given` as a `model`, or raise an error that lists everything wrong with it.

    Validators get the `context`. `more_keys` are settings that the validators know and the model
    does not.
    """
    try:
        return model.model_validate(given, context=context)
    except ValidationError as error:
        known = [*_keys(model), *more_keys]
        found: dict[str, list[str]] = {}
        for problem in error.errors():
            key, text = _explain(dict(problem), known)
            found.setdefault(key, []).append(text)
        lines = [f"{key}{', or '.join(texts)}" for key, texts in found.items()]
        joint = " " if len(lines) == 1 else "\n  "
        raise InputError(f"{source}:{joint}{joint.join(lines)}") from None


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        yield key
        for inner in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from _keys(inner, f"{key}.")


def _explain(problem: dict[str, Any], known: list[str]) -> tuple[str, str]:
    """Return the name of the setting that is wrong, and what is wrong with it."""
    key = shown = ""
    for part in problem["loc"]:
        longer = f"{key}.{part}".lstrip(".")
        if isinstance(part, int):
            shown += f"[{part + 1}]"
        elif longer in known or problem["type"] == "extra_forbidden":
            key, shown = longer, f"{shown}.{part}".lstrip(".")
    if problem["type"] == "extra_forbidden":
        return shown, f" is not a setting. Did you mean {_nearest(key, known)}?"
    if problem["type"] == "missing":
        return shown, " is missing; add it"
    if problem["type"] == "value_error":
        return f"{shown}: " if shown else "", str(problem["ctx"]["error"])
    plainer = {"model_type": "should be a table", "bool_type": "should be true or false"}
    need = plainer.get(problem["type"], problem["msg"])
    return f"{shown} = {repr(problem['input'])[:60]}: ", need.removeprefix("Input ")


def _nearest(key: str, known: list[str]) -> str:
    def likeness(other: str) -> float:
        pairs = (key, other), (key.rpartition(".")[2], other.rpartition(".")[2])
        whole, last = (difflib.SequenceMatcher(None, a.lower(), b).ratio() for a, b in pairs)
        return whole + 2 * last

    return max(known, key=likeness)
