"""A hook for MkDocs: the README, the vignettes and the data's credits become pages of the site."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    pages = {"index.md": "README.md", "credits.md": "data/README.md"}
    texts = {page: (ROOT / source).read_text("utf-8") for page, source in pages.items()}
    for script in sorted(ROOT.glob("vignettes/*.py")):
        code = script.read_text("utf-8")
        texts[f"vignettes/{script.stem}.md"] = f"# {script.name}\n\n```python\n{code}```\n"
    for page, text in texts.items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown, **context):
    """Links are written for a reader of the repository."""
    markdown = re.sub(r"\]\((?:\.\./)?(vignettes/\w+)\.py\)", r"](\1.md)", markdown)
    markdown = re.sub(r"\[([^]]+)\]\((?:\.\./gamncv/data/\S+|sim\.csv)\)", r"\1", markdown)
    return markdown.replace("](docs/", "](").replace("](data/README.md)", "](credits.md)")


class Examples(griffe.Extension):
    """A docstring ends with its example, which is shown as code."""

    def on_instance(self, *, obj, **context):
        if obj.docstring and ">>> " in (text := obj.docstring.value):
            obj.docstring.value = text.replace(">>> ", "```pycon\n>>> ", 1) + "\n```"
