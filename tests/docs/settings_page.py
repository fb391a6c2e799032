"""The reference of the settings, made from their fields."""

import json
import typing

from pydantic import BaseModel

from pulm import Experiment
from pulm.experiment.unused import CONDITIONS

INTRODUCTION = """# Settings

```sh
pulm simulate --set steps=20 --set algorithm.rounds=5
```

This page lists every key of an [experiment file](experiments.md), and is made from the code.
`--set` takes the same keys, with the table's name in front.
"""
WITHOUT_EFFECT = """
## Settings that have no effect

Settings that cannot work together are refused before anything starts. A setting that merely has no
effect beside the others gets a warning, and the run goes on:

```text
Warning: network.density has no effect. It is only for network.kind = latent or random.
```

A value of 0 or `false` gets no warning, where it asks for none of a thing. pulm cannot know which
calls a script will make. So it does not warn a script of the settings that only `wrap`, only
`average` or only `Readings` uses. `Readings` uses nothing in `[algorithm]`.

| Settings | Are only for |
|---|---|"""
SIGNS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
KINDS = {"string": "text", "boolean": "`true`, `false`", "array": "list", "object": "table"}


def values(schema):
    if "anyOf" in schema:
        return ", ".join(values(each) for each in schema["anyOf"] if each.get("type") != "null")
    if "enum" in schema or "const" in schema:
        choices = map(json.dumps, schema.get("enum") or [schema["const"]])
        return ", ".join(f"`{choice}`" for choice in choices).replace("|", "\\|")
    bounds = [f"{sign} {schema[key]:g}" for key, sign in SIGNS.items() if key in schema]
    kind = schema.get("type", "object")
    return f"{KINDS.get(kind, kind)} {' and '.join(bounds)}".strip()


def table(model):
    schemas = model.model_json_schema()["properties"]
    lines, sections = ["| Key | Default | Values | Meaning |", "|---|---|---|---|"], []
    for name, field in model.model_fields.items():
        plain = typing.get_origin(field.annotation) is None
        if plain and issubclass(field.annotation, BaseModel):
            sections += ["", f"## [{name}]", "", *table(field.annotation)]
            continue
        assert field.description, f"{name} needs a description"
        default = field.get_default(call_default_factory=True)
        shown = "" if default is None else f"`{json.dumps(default)}`"
        lines.append(f"| `{name}` | {shown} | {values(schemas[name])} | {field.description} |")
    return lines + sections


def conditions():
    for it in CONDITIONS:
        keys = ", ".join(f"`{name}`" for name in it.names.split())
        yield f"| {f'In `[{it.section}]`: ' if it.section else ''}{keys} | {it.needs} |"


def page():
    return "\n".join([INTRODUCTION, *table(Experiment), WITHOUT_EFFECT, *conditions(), ""])
