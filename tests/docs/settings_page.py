"""The page of settings, made from the code by `python -m tests.docs.settings_page`."""

import json
import typing

from pydantic import BaseModel

from pulm import Experiment
from tests.support import ROOT

PAGE = ROOT / "docs/reference/settings.md"
INTRODUCTION = """# Settings

```sh
pulm simulate --set steps=20 --set algorithm.rounds=5
```

Every key of an [experiment file](experiments.md), which `--set` takes too. Settings that do not go
together are refused before anything starts. This page is generated from the code.
"""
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


def page():
    return "\n".join([INTRODUCTION, *table(Experiment), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
