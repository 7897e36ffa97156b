"""Runs the manual's examples, and puts what they print and draw into its pages.

`python .ci/pages.py` rewrites the pages that are kept with their output in the repository, or only
those that it is given. MkDocs uses this file as a hook, so the site always shows fresh output. The
hook also typesets the mathematics, so that a browser needs no script and no network to show it.
"""

import ast
import importlib.metadata
import io
import os
import re
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
KEPT = ["README.md", "docs/first-fit.md", "docs/which-method.md"]
KEPT += [f"docs/analyses/{path.stem}.md" for path in sorted(ROOT.glob("vignettes/*.py"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n", re.DOTALL)
OUTPUT = re.compile(r"\n<!-- output -->\n.*?<!-- end -->\n", re.DOTALL)
# Inline mathematics as GitHub reads it. Code is matched too, so that its dollar signs are skipped.
MATHS = re.compile(r"(?s:```.*?```)|`[^`]+`|\$`([^`]+)`\$")


def page_of(script):
    """The docstring is the title and the introduction, and comments at the margin are the text."""
    _, docstring, body = script.read_text("utf-8").split('"""', 2)
    title, _, introduction = docstring.strip().partition("\n")
    parts = [f"# {title.rstrip('.')}", introduction.strip()]
    parts.append(f"This page is made from `vignettes/{script.name}`, which also runs as a script.")
    for j, piece in enumerate(re.split(r"((?:^#.*\n)+)", body, flags=re.MULTILINE)):
        if j % 2:
            parts.append(re.sub(r"^# ?", "", piece, flags=re.MULTILINE).strip())
        elif piece.strip():
            parts.append(f"```python\n{piece.strip()}\n```")
    return "\n\n".join(filter(None, parts)) + "\n"


def source_of(page):
    """The text of a page of the repository, without any output."""
    if "analyses" in page:
        return page_of(ROOT / "vignettes" / f"{Path(page).stem}.py")
    return OUTPUT.sub("", (ROOT / page).read_text("utf-8"))


def run(code, names):
    """What the code prints, with the value of its last line as a notebook would show it."""
    tree, value = ast.parse(code), None
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(tree, "example", "exec"), names)
        if last:
            value = eval(compile(ast.Expression(last), "example", "eval"), names)
        if not isinstance(value, plt.Artist | list | None):
            print(value)
    return printed.getvalue().strip("\n")


def described(figure):
    """Alternative text for a figure, from its titles and the labels of its axes."""
    panels = []
    for axes in figure.axes:
        if axes.get_label() != "<colorbar>" and axes.axison:
            title = " ".join(axes.get_title(side) for side in ("left", "center", "right")).strip()
            labels = " against ".join(filter(None, [axes.get_ylabel(), axes.get_xlabel()]))
            panels.append(f"{title} ({labels})" if title and labels else title or labels)
    text = "; ".join(dict.fromkeys(filter(None, [figure.get_suptitle(), *panels])))
    text = " ".join(re.sub(r"[][$\\*`]", "", text).split())
    return f"Plot: {text}" if text else "The figure that the code above draws"


def with_output(text, stem, folder):
    """The page, and the bytes of its figures by file name. It links to them in `folder`."""
    names, figures = {"__name__": "example"}, {}

    def shown(match):
        printed = run(match[1], names)
        parts = [f"```text\n{printed}\n```"] if printed else []
        # A script may build its figure over several examples, and then saves it.
        finished = not any("savefig" in code for code in EXAMPLE.findall(text, match.end()))
        for number in plt.get_fignums() if finished else ():
            figure = plt.figure(number)
            figure.savefig(image := io.BytesIO(), format="png", dpi=90)
            plt.close(number)
            figures[name := f"{stem}-{len(figures) + 1}.png"] = image.getvalue()
            parts.append(f"![{described(figure)}]({folder}/{name})")
        output = "\n\n".join(parts)
        return match[0] + f"\n<!-- output -->\n{output}\n<!-- end -->\n" * bool(parts)

    plt.switch_backend("Agg")
    options = "display.max_rows", 12, "display.min_rows", 6, "display.max_columns", 12
    with (
        tempfile.TemporaryDirectory() as scratch,
        chdir(scratch),
        plt.rc_context(),
        warnings.catch_warnings(action="error"),
        pd.option_context(*options, "display.width", 100),
    ):
        return EXAMPLE.sub(shown, text), figures


def typeset(display):
    """A formatter for Markdown's code, which turns LaTeX into MathML."""
    from latex2mathml.converter import convert

    def formatter(latex, *args, **kwargs):
        # As in TeX, a space follows log and det, and none surrounds a slash or a partial sign.
        mathml = convert(latex, display=display)
        for signs, space in ("log|det", "0.17em"), ("&#x0002F;|&#x02202;", "0"):
            spaced = rf'<mo lspace="0" rspace="{space}">\1</mo>'
            mathml = re.sub(rf"<m[io][^>]*>({signs})</m[io]>", spaced, mathml)
        return mathml

    return formatter


def on_config(config):
    maths = {"name": "math", "class": "math"}
    config.mdx_configs |= {
        "pymdownx.superfences": {"custom_fences": [maths | {"format": typeset("block")}]},
        "pymdownx.inlinehilite": {"custom_inline": [maths | {"format": typeset("inline")}]},
    }


def on_files(files, config):
    from mkdocs.structure.files import File

    texts = {file.src_uri: file.content_string for file in files.documentation_pages()}
    texts |= {"index.md": source_of("README.md"), "credits.md": source_of("data/README.md")}
    ziamath = importlib.metadata.distribution("ziamath")
    font = ziamath.locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    made = {f"fonts/{font.name}": font.read_bytes()}
    for page, text in texts.items():
        folder = "../" * page.count("/") + "figures"
        made[page], figures = with_output(OUTPUT.sub("", text), Path(page).stem, folder)
        made |= {f"figures/{name}": image for name, image in figures.items()}
    for path, content in made.items():
        if kept := files.get_file_from_path(path):
            files.remove(kept)
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown, **context):
    """Links, mathematics and bars in a table's code are written for a reader of the repository."""
    markdown = MATHS.sub(lambda found: f"`#!math {found[1]}`" if found[1] else found[0], markdown)
    markdown = re.sub(r"(?m)^\|.*", lambda row: row[0].replace("\\|", "|"), markdown)
    markdown = re.sub(r"\[([^]]+)\]\((?:\.\./gamncv/data\S+|sim\.csv)\)", r"\1", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?((?:\.\./)?)data/README\.md", r"](\1credits.md", markdown)
    return markdown.replace("](docs/", "](").replace("](../README.md", "](index.md")


if __name__ == "__main__":
    for page in sys.argv[1:] or KEPT:
        path, pictures = ROOT / page, ROOT / "docs" / "figures"
        folder = Path(os.path.relpath(pictures, path.parent)).as_posix()
        text, figures = with_output(source_of(page), path.stem.lower(), folder)
        path.write_text(text, "utf-8")
        for name, image in figures.items():
            (pictures / name).write_bytes(image)
