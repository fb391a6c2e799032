"""The manual's commands and examples. Those that need a cluster are parsed, and run elsewhere."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
import typer.main

from pulm import load_experiment
from pulm.experiment.file import parse_settings
from pulm_cli.main import app
from tests.docs import settings_page
from tests.support import ROOT, pulm, thorough

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
LOCAL = ("run", "simulate", "replay", "report", "launch", "keys", "train", "predict", "status")
# These are endless, or need a cluster's run or data that the reader brings.
ELSEWHERE = ("watch.toml", "10-nodes-*", "runs/chaos-", "cifar10", "mine.csv", "fetched")
ELSEWHERE += ("robot-", "status node", "steps=forever")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    for words in (shlex.split(line.partition(" > ")[0], comments=True) for line in lines):
        if words[:4] == ["docker", "compose", "exec", "netem"]:
            words = words[4:]
        if words[:1] == ["pulm"]:
            yield words[1:]


def test_the_reference_of_settings_is_current():
    written = settings_page.PAGE.read_text(encoding="utf-8")
    assert written == settings_page.page(), "run python -m tests.docs.settings_page"


@every_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@every_page
def test_commands_have_real_options_and_settings(page):
    for words in commands(page):
        command = typer.main.get_command(app)
        while words and words[0] in getattr(command, "commands", ()):
            command, words = command.commands[words[0]], words[1:]
        assert not hasattr(command, "commands"), words
        if "--help" not in words:
            given = command.make_context("pulm", words).params
            settings = parse_settings(given.get("settings") or [])
            if command.name == "paper":
                settings.pop("topology", None)  # A sweep's own shorthand for a network.
            # A rule's own settings are known only with the file that names the rule.
            file = given.get("experiment")
            load_experiment(ROOT / file if file and (ROOT / file).is_file() else None, settings)


@every_page
def test_files_and_local_commands_work_as_written(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for number, text in enumerate(blocks(page, "toml")):
        named, tables = re.match(r"# (\S+\.toml)\n", text), tomllib.loads(text)
        path = tmp_path / (named[1] if named else f"{number}.toml")
        path.write_text(text, encoding="utf-8")
        if "fault" in tables:
            assert pulm("chaos", path, "--dry-run").returncode == 0, text
        elif "figure" in tables:
            assert text == (ROOT / "examples/compression/sweep.toml").read_text(encoding="utf-8")
        else:
            load_experiment(path)
    if not thorough(False, True):
        pytest.skip("its files load; to run its commands too, set PULM_TEST_THOROUGH")
    for words in commands(page):
        if words[0] in LOCAL and not any(mark in " ".join(words) for mark in ELSEWHERE):
            done = pulm(*words, cwd=tmp_path)
            assert done.returncode == 0, f"{words}: {done.stderr}"
    for program in blocks(page, "python"):
        subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_the_page_on_own_rules_shows_the_shipped_examples():
    files = (ROOT / "examples" / it / "rule.py" for it in ("own-rule", "compression"))
    examples = [file.read_text(encoding="utf-8") for file in files]
    assert blocks(ROOT / "docs/guides/own-rule.md", "python")[:2] == examples
