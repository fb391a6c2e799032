"""The reference of the Python API, made from the signatures and docstrings of the public names."""

from importlib import import_module

import griffe

from tests.support import ROOT

INTRODUCTION = """# The Python API

```python
import pulm

result = pulm.simulate(pulm.load_experiment(None, {"nodes": 4, "steps": 50}))
print(result.ok, round(result.summary["accuracy"], 2))
```

```text
True 0.9
```

This page is made from the docstrings. Its names and our rules are the whole public API, and keep
working in later releases. Everything else in submodules may change. The rules from which you may
derive are `pulm.rules.pulm.Pulm`, `pulm.rules.pulm_dgd.PulmDgd`, `pulm.rules.gossip.Gossip`,
`pulm.rules.gossip.Dgd` and the others in [`pulm.rules`](../../pulm/rules).

| Package | Is for |
|---|---|
| [`pulm_node`](#pulm_node) | [your own loop](../guides/own-loop.md) and [live readings](../guides/readings.md) |
| [`pulm`](#pulm) | experiments, the simulator, predictions and [your own rule](../guides/own-rule.md) |
| [`pulm_cli`](#pulm_cli) | runs on local processes, and [sweeps](../guides/sweeps.md) |
"""  # noqa: E501
PACKAGES = ("pulm_node", "pulm", "pulm_cli")
# The runtime calls these, and a user's rule has no need of them.
INTERNAL = {"Rule.shape", "Rule.speak", "Rule.hold", "Rule.needs_out_degree", "Notice.of_line"}


def signature(name, function):
    shown = []
    for it in function.parameters:
        stars = {"variadic positional": "*", "variadic keyword": "**"}.get(it.kind.value, "")
        if it.kind.value == "keyword-only" and not any(each.startswith("*") for each in shown):
            shown.append("*")
        if it.name not in ("self", "cls"):
            default = "" if stars or it.default is None else f"={it.default}"
            shown.append(f"{stars}{it.name}{default}")
    return f"`{name}({', '.join(shown)})`"


def text(it):
    assert it.docstring, f"{it.path} needs a docstring"
    return it.docstring.value


def section(name, it):
    if it.is_function:
        return [f"### {name}", "", signature(name, it), "", text(it), ""]
    lines = [f"### {name}", ""]
    if name in ("Readings", "Part", "Heard"):  # Users make these themselves.
        lines += [signature(name, it["__init__"]), ""]
    lines += [text(it), ""]
    members = {} if name == "Experiment" else it.all_members
    public = {
        key: member
        for key, member in members.items()
        if member.docstring and not (key.startswith("_") or f"{name}.{key}" in INTERNAL)
    }
    if fields := [(key, member) for key, member in public.items() if not member.is_function]:
        rows = (f"| `{key}` | {' '.join(text(member).split())} |" for key, member in fields)
        lines += ["| Attribute | Meaning |", "|---|---|", *rows, ""]
    for key, member in public.items():
        if member.is_function:
            lines += [f"#### {name}.{key}", "", signature(key, member), "", text(member), ""]
    return lines


def page():
    loader = griffe.GriffeLoader(search_paths=[ROOT / it for it in (".", "net", "node", "cli")])
    for package in (*PACKAGES, "pulm_net"):
        loader.load(package)
    found, lines = loader.modules_collection, [INTRODUCTION]
    for package in PACKAGES:
        module = import_module(package)
        homes = [f"{getattr(module, name).__module__}.{name}" for name in module.__all__]
        homes.sort(key=lambda path: not found[path].is_function)
        lines += [f"## {package}", ""]
        for path in homes:
            lines += section(found[path].name, found[path])
    return "\n".join(lines)
