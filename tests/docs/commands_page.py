"""The reference of the commands, made from their help."""

import inspect

import typer.main

from pulm_cli.main import COMMANDS_BY_JOB, app

INTRODUCTION = """# Commands

```sh
pulm --help
pulm run --help
```

This page has the help of every command, and is made from the code.
[Experiments](experiments.md#output-and-exit-status) lists the exit statuses.
"""


def usage(parameter):
    if parameter.param_type_name == "argument":
        return (parameter.metavar or parameter.name.upper()) + "…" * (parameter.nargs < 0)
    value = "" if parameter.is_flag else f" {parameter.metavar or parameter.name.upper()}"
    return ", ".join(parameter.opts) + value


def meaning(parameter):
    assert parameter.help, f"{parameter.name} needs help"
    has_default = parameter.default and "Default" not in parameter.help
    default = f" Default: `{parameter.default}`." if has_default else ""
    variable = f" Variable: `{parameter.envvar}`." if parameter.envvar else ""
    return (parameter.help + default + variable).replace("|", "\\|")


def section(name, command):
    lines = [f"### pulm {name}", "", inspect.cleandoc(command.help), ""]
    if rows := [f"| `{usage(it)}` | {meaning(it)} |" for it in command.params if not it.hidden]:
        lines += ["| Takes | Meaning |", "|---|---|", *rows, ""]
    for inner, each in getattr(command, "commands", {}).items():
        lines += [] if each.hidden else section(f"{name} {inner}", each)
    return lines


def page():
    lines, commands = [INTRODUCTION], typer.main.get_command(app).commands
    for job, names in COMMANDS_BY_JOB.items():
        lines += [f"## {job}", "", *(it for name in names for it in section(name, commands[name]))]
    return "\n".join(lines)
