"""The manual's commands and code run, its links lead somewhere, and its reference misses nothing."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import docx
import pytest

import simsize
from simsize.cli import cli as root
from tests.simulators.bench import needs_r

pytestmark = pytest.mark.usefixtures("modest_defaults")

ROOT = Path(__file__).parents[2]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("benchmarks/*.md")),
    *sorted(ROOT.glob("examples/*/README.md")),
]
BLOCK = re.compile(r"(?:<!-- (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def follow(page, cli):
    """Do what a page says. A block is a file if its first line, or a comment above it, names one."""
    printed = []
    for name, language, text in BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if name := name or "".join(re.findall(r"\A# (\w+\.\w+)\n", text)):
            Path(name).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page, "exec"), {"__name__": "__main__"})
        elif language == "sh":
            commands = [shlex.split(line, comments=True) for line in text.splitlines()]
            printed += [cli(*words[1:]).out for words in commands if words[0] == "simsize"]
    return "\n".join(printed)


def protocol_text():
    return " ".join(paragraph.text for paragraph in docx.Document("protocol.docx").paragraphs)


@needs_r
def test_the_readme_works(cli):
    assert "(revision 2): confirmed" in follow("README.md", cli)
    assert "0.15" in protocol_text()
    assert "Chosen: n=80\n" in cli("results", "trial").out


def test_the_tutorial_works(cli):
    printed = follow("docs/tutorial.md", cli)
    assert "response (revision 2): confirmed" in printed
    assert "power is 0.8 at about dropout = 0.1" in printed
    assert "Funder" in Path("report.html").read_text(encoding="utf-8")
    assert "160 participants in the treatment arm" in protocol_text()


def test_the_python_reference_works(cli):
    follow("docs/reference/python.md", cli)
    assert [(study.revision, study.status) for study in simsize.list_studies()] == [(2, "solved")]


def run_the_cluster_trial(folder):
    with simsize.load_study(simsize.copy_example("cluster_trial", "trial")) as study:
        study.run(2000, workers=1)


@pytest.fixture(scope="session")
def cluster_trial(made_once):
    return made_once(run_the_cluster_trial)


@pytest.mark.parametrize(
    ("pages", "says"),
    [
        ("revise", "Restores revision 1"),
        ("keep-the-record", "Tag by"),
        ("check-a-design fix-a-simulator", "what was stored"),
        ("manage-studies", "Deleted smaller-trial"),
        ("import-export", "Imported 2 rep"),
    ],
)
def test_the_how_to_pages_work(cli, undrawn, cluster_trial, tmp_path, pages, says):
    shutil.copytree(cluster_trial, tmp_path, dirs_exist_ok=True)
    assert says in "\n".join(follow(f"docs/how-to/{page}.md", cli) for page in pages.split())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert broken == []


def test_the_reference_has_every_command_and_option():
    text = (ROOT / "docs/reference/commands.md").read_text(encoding="utf-8")
    table, _, shared = text.partition("## Shared options")
    commands = {**root.commands, **{f"db {name}": c for name, c in root.commands["db"].commands.items()}}
    for name, command in commands.items():
        row = next(line for line in table.splitlines() if re.search(rf"`{name}[ `]", line.split(" | ")[0]))
        for option in command.params:
            flags = [flag for flag in option.opts if flag.startswith("--")]
            assert not flags or f"`{flags[0]}`" in row or f"| `{flags[0]}" in shared, (name, flags)


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference/python.md").read_text(encoding="utf-8")
    methods = [name for name, _ in inspect.getmembers(simsize.Study, inspect.isfunction)]
    public = [name for name in (*simsize.__all__, *methods) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"`{name}[(`]", text)] == []
