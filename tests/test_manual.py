"""The manual's links, settings, commands and flags are those of the product."""

import re
import shlex
import tomllib

import pytest
import typer
from support import ROOT

from tofstream.analysis.vocabulary.records import Flag, IonFlag
from tofstream.cli.main import app
from tofstream.station.settings import Settings

PAGES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def page(name):
    return PAGES[ROOT / "docs" / f"{name}.md"]


def examples(language):
    return [block for text in PAGES.values() for block in re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)]


def anchors(text):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text, flags=re.DOTALL), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for path, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
            target = (path.parent / name).resolve() if name else path
            if not target.exists() or (anchor and anchor not in anchors(PAGES[target])):
                broken.append(f"{path.name}: {name}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    assert not [path.name for path in ROOT.glob("docs/*.md") if f"(docs/{path.name})" not in PAGES[ROOT / "README.md"]]


def test_the_tables_hold_every_setting_and_no_other():
    """A row such as `source.tof`, `ptof` names its section once."""
    written = set()
    for section, cell in re.findall(r"^\| `([a-z]+)\.([^|]*)", page("station-file"), re.MULTILINE):
        written |= {(section, key) for key in re.findall(r"(\w+)`", cell)}
    for cell in re.findall(r"^\| (`[^|]*)\| (?:yes )?\|", page("delivery"), re.MULTILINE):
        written |= {("ebas", key) for key in re.findall(r"`(\w+)`", cell)}
    sections = Settings.model_fields.items()
    assert written == {(name, key) for name, field in sections for key in field.annotation.model_fields}


def test_the_examples_of_settings_are_valid():
    for example in examples("toml"):
        given = tomllib.loads(example)
        instrument = {"profile": "acsm", "name": "roof"} | given.get("instrument", {})
        Settings.model_validate({"calibration": {}} | given | {"instrument": instrument})


def test_the_examples_of_commands_have_real_options():
    top = typer.main.get_command(app)
    for line in re.findall(r"^tofstream (.*)", "".join(examples("sh")), re.MULTILINE):
        words, command = shlex.split(line, comments=True), top
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        options = {option for parameter in command.params for option in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= options, line


@pytest.mark.parametrize("flags", [Flag, IonFlag])
def test_every_flag_is_explained_with_its_value(flags):
    rows = re.findall(r"^\| ([\d, ]+) \| (`[^|]*) \|", page("interfaces"), re.MULTILINE)
    written = {pair for values, names in rows for pair in zip(values.split(", "), names.split(", "), strict=True)}
    assert {(str(flag.value), f"`{flag.name.lower()}`") for flag in flags} <= written
