"""The manual's commands and examples. Those that need a cluster are parsed, and run elsewhere."""

import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import tomllib

import pytest
import typer.main

from pulm import load_experiment
from pulm.experiment.file import parse_settings
from pulm_cli.main import app
from tests.docs import gossip_picture
from tests.docs.__main__ import GENERATED
from tests.support import ROOT, pulm, thorough

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
LOCAL = ("run", "simulate", "replay", "report", "launch", "keys", "train", "predict", "status")
# These are endless, or need a cluster's run or data that the reader brings.
ELSEWHERE = ("watch.toml", "10-nodes-*", "runs/chaos-", "cifar10", "mine.csv", "fetched")
ELSEWHERE += ("robot-", "status node", "steps=forever", "slow.toml")


def blocks(page, language):
    found = re.findall(rf"(?ms)^( *)```{language}\n(.*?)^\1```", page.read_text(encoding="utf-8"))
    return [textwrap.dedent(text) for _, text in found]


@pytest.fixture
def folder(page, tmp_path, monkeypatch):
    """The working directory, with the examples and each file that the page says to save."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "examples/own-rule/rule.py", tmp_path)
    for text in blocks(page, "python") + blocks(page, "toml"):
        if named := re.match(r"# (\S+\.(py|toml))\n", text):
            (tmp_path / named[1]).write_text(text, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    for words in (shlex.split(line.partition(" > ")[0], comments=True) for line in lines):
        if words[:4] == ["docker", "compose", "exec", "netem"]:
            words = words[4:]
        if words[:1] == ["pulm"]:
            yield words[1:]


@pytest.mark.parametrize("page", GENERATED, ids=lambda page: page.name)
def test_the_generated_reference_is_current(page):
    assert page.read_text(encoding="utf-8") == GENERATED[page](), "run python -m tests.docs"


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\(([^)#]*\.md)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert {ROOT / it for it in [*linked, "README.md"]} == {*PAGES}


def test_the_picture_of_gossip_shows_what_its_page_says():
    gossip, exact = (gossip_picture.estimates(rule)[-1] for rule in gossip_picture.RULES)
    assert [*gossip, *exact] == pytest.approx([9] * 3 + [12] * 3, abs=0.01)
    assert gossip_picture.weights(gossip_picture.RULES[0]) == pytest.approx(
        [4 / 9, 2 / 9, 3 / 9], abs=1e-3
    )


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
def test_commands_have_real_options_and_settings(page, folder):
    for words in commands(page):
        command = typer.main.get_command(app)
        while words and words[0] in getattr(command, "commands", ()):
            command, words = command.commands[words[0]], words[1:]
        if "--help" not in words:
            assert not hasattr(command, "commands"), words
            given = command.make_context("pulm", words).params
            settings = parse_settings(given.get("settings") or [])
            if command.name == "paper":
                settings.pop("topology", None)  # A sweep's own shorthand for a network.
            # A rule's own settings are known only with the file that names the rule.
            file = given.get("experiment") and folder / given["experiment"]
            load_experiment(file if file and file.is_file() else None, settings)


@every_page
def test_files_and_local_commands_work_as_written(page, folder):
    for number, text in enumerate(blocks(page, "toml")):
        (path := folder / f"{number}.toml").write_text(text, encoding="utf-8")
        tables = tomllib.loads(text)
        if "fault" in tables:
            assert pulm("chaos", path, "--dry-run").returncode == 0, text
        elif "figure" in tables:
            assert text == (ROOT / "examples/compression/sweep.toml").read_text(encoding="utf-8")
        else:
            load_experiment(path)
    if not thorough(False, True):
        pytest.skip("its files load; to run its commands too, set PULM_TEST_THOROUGH")
    for words in commands(page):
        if (
            words[0] in LOCAL
            and words != ["status"]
            and not any(mark in " ".join(words) for mark in ELSEWHERE)
        ):
            done = pulm(*words, cwd=folder)
            assert done.returncode == 0, f"{words}: {done.stderr}"
            assert "no effect" not in done.stderr, f"{words}: {done.stderr}"
    text = page.read_text(encoding="utf-8")
    for program in blocks(page, "python"):
        printed = subprocess.check_output([sys.executable, "-c", program], cwd=folder, text=True)
        if shown := re.search(rf"(?s){re.escape(program)}```\n\n```text\n(.*?)```", text):
            assert printed == shown[1]


def test_the_page_on_own_rules_shows_the_shipped_examples():
    files = (ROOT / "examples" / it / "rule.py" for it in ("own-rule", "compression"))
    examples = [file.read_text(encoding="utf-8") for file in files]
    assert blocks(ROOT / "docs/guides/own-rule.md", "python")[:2] == examples
