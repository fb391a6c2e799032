"""The help texts, and the warnings of flags that have no effect."""

import inspect
import re
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

import pulm_cli
from pulm_cli.main import NEED_UNIX, app
from pulm_net import process

PULM = typer.main.get_command(app)


def invoke(line, **variables):
    return CliRunner().invoke(app, line.split(), env=variables, terminal_width=78)


def shown_commands(group):
    return {name: it for name, it in group.commands.items() if not it.hidden}


@pytest.mark.parametrize(("words", "group"), [("", PULM), ("netem", PULM.commands["netem"])])
def test_each_command_is_listed_once_with_a_whole_sentence_on_one_line(words, group):
    text = invoke(f"{words} --help").output
    for name, command in shown_commands(group).items():
        (listed,) = re.findall(rf"(?m)^  {name}  +(.*)$", text)
        assert listed == command.help.partition("\n")[0]
        assert re.fullmatch(r"[A-Z][^.]*\.", listed)
    assert max(map(len, text.splitlines())) <= 80


def test_the_commands_stand_under_their_jobs_and_a_newcomer_is_told_where_to_start():
    text = invoke("--help").output
    assert "Start with `pulm run`" in text
    assert re.search(r"\nBreak the network:\n  chaos .*\n  netem .*\n\n", text)


def test_every_argument_and_option_is_explained():
    for group in (PULM, PULM.commands["netem"]):
        for name, command in shown_commands(group).items():
            for parameter in command.params:
                assert re.fullmatch(r"[A-Z].*\.", parameter.help or ""), (name, parameter.name)


@pytest.mark.parametrize("name", pulm_cli.__all__)
def test_a_public_function_documents_its_arguments_its_result_and_its_errors(name):
    function = getattr(pulm_cli, name)
    for words in (*(f"- `{it}` " for it in inspect.signature(function).parameters), "It returns"):
        assert words in function.__doc__
    assert "It raises" in function.__doc__


def test_help_loads_no_heavy_package():
    program = (
        "import atexit, sys\nfrom pulm_cli.main import main\n"
        "heavy = {'numpy', 'pydantic', 'rich.console', 'zmq'}\n"
        "atexit.register(lambda: print(heavy & {*sys.modules}))\nmain()"
    )
    done = subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True, text=True)
    assert done.stdout.endswith("set()\n")


def test_advice_that_needs_a_clone_says_so():
    assert all("clone" in advice for advice in NEED_UNIX.values() if "docker compose" in advice)


def test_a_missing_package_can_be_had_without_a_clone():
    program = "import sys\nsys.modules['numpy'] = None\nfrom pulm_cli.main import main\nmain()"
    done = subprocess.run([sys.executable, "-c", program, "run"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "give `pip install` pulm's wheel" in done.stderr


# Each line ends at once, most of them for want of a file or of a running cluster.
@pytest.mark.parametrize(
    ("line", "unused"),
    [
        ("watch --project mine", "--project"),
        ("watch", None),
        ("chaos --local --seed 1 --json", "--seed, --local"),
        ("chaos --json", None),
        ("paper --full", "--full"),
        ("paper w-error --show --seeds 2", "--seeds"),
        ("netem --strength 3 list --run none", "--strength"),
        ("netem heal --run none --project mine", "--project"),
        ("netem list --run none", None),
        ("launch -n 2 --set nodes=3 none.py", "--set nodes"),
        ("launch -n 2 --set nodes=2 none.py", None),
        ("train none.csv --model mlp --set task.model=linear", "--model"),
        ("train none.csv --run mine", "--run"),
        ("train none.csv --dry-run --json", "--json"),
        ("train none.csv --model linear --json", None),
        ("node --coordinator 127.0.0.1 --set runtime.sync=clock", "--coordinator"),
        ("node --set runtime.sync=clock", None),
        ("node --index 0 --slot 3", "--slot"),
    ],
)
def test_a_typed_flag_that_has_no_effect_is_warned_of_once(line, unused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(process, "prepare_service", lambda: None)  # It sets up this process's log.
    variables = {
        "PULM_RUN": "ours",
        "PULM_COORDINATOR": "127.0.0.1",
        "PULM_NETEM_SEED": "1",
        "COMPOSE_PROJECT_NAME": "ours",
    }
    output = invoke(line, **variables).output
    assert re.findall(r"Warning: (.*) ha(?:s|ve) no effect", output) == [unused] * bool(unused)
