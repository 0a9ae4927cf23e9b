"""The manual's code samples run, its commands parse, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from tepo_trainer import recipes
from tepo_trainer.evaluation import options

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text()
    for path in [*ROOT.glob("*.md"), ROOT / "benchmarks/README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(PAGES[page], "python")], ids=lambda page: page.name)
def test_the_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(PAGES[page], "python")), page.name, "exec"), {})


def test_the_commands_have_valid_recipes_and_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    text = "".join(block for page in PAGES.values() for block in blocks(page, "sh"))
    commands = re.findall(r"tepo(?:_trainer)? (train|eval)(.*)", text)
    assert len(commands) > 5
    for command, line in commands:
        words = shlex.split(line, comments=True)
        if command == "train":
            recipe, _ = recipes.resolve(words)
            if (recipe.output_dir or "").startswith("runs/"):  # a later command may name the run's recipe
                Path(recipe.output_dir).mkdir(parents=True, exist_ok=True)
                recipes.write(recipe, Path(recipe.output_dir, "recipe.yaml"))
        else:
            options.resolve(words[0], words[1:])


def test_the_links_lead_somewhere():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target.resolve(), ""), re.MULTILINE)
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
