"""The manual as a site. `make site` builds it from the README, these pages and the docstrings."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import ebayes

project, release, html_title = "ebayes", ebayes.__version__, f"ebayes {ebayes.__version__}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "docs/*.md", "docs/site/*.rst"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, napoleon_use_rtype = "literal", "none", False
napoleon_custom_sections = ["Result"]
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False
html_math_renderer = "mathml"  # which browsers draw themselves, so the site needs no network
suppress_warnings = ["misc.highlighting_failure"]


def _adapted(app, name, source):
    """The README's tables give the menu. Folders of the repository are no part of the site."""
    text = re.sub(r"^```csv .*", "```text", source[0], flags=re.M)
    text = re.sub(r"^(```\w+) \S+$", r"\1", text, flags=re.M)
    folder = (Path(app.srcdir) / name).parent
    source[0] = re.sub(
        r"\[([^]]+)\]\(([^)#]+)\)",
        lambda link: f"`{link[1]}`" if (folder / link[2]).is_dir() else link[0],
        text,
    )
    if name == root_doc:
        for part in text.split("\n### ")[1:]:
            caption, rows = part.partition("\n")[0], r"^\| \[(.+?)\]\((\S+)\.md\)"
            pages = [f"{title} <{page}>" for title, page in re.findall(rows, part, re.M)]
            if caption == "Reference":
                pages.append("docs/site/reference")
            menu = "\n".join([":hidden:", f":caption: {caption}", "", *pages])
            source[0] += f"\n```{{toctree}}\n{menu}\n```\n"


def _returns(app, what, name, member, options, lines):
    """These sections are prose, of which Napoleon would make a list."""
    text = "\n".join(lines).replace("Returns\n-------", "Result\n------")
    lines[:] = text.split("\n")


def _formula(writer, node):
    block = isinstance(node, nodes.math_block)
    text = node.astext().replace(r"\sim", r"\;∼\;")
    writer.body.append(convert(text, display="block" if block else "inline"))
    raise nodes.SkipNode


def _front_page(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
    app.connect("source-read", _adapted)
    app.connect("autodoc-process-docstring", _returns, priority=400)
    app.connect("build-finished", _front_page)
