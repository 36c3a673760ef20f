"""How `make docs` builds the manual. Its sources are read from the root of the repository."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

import torch_optlik

project, release = "torch_optlik", torch_optlik.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes alone: options are written as "auto", and shapes as (..., n)
highlight_language = "text"

# The tests run the notebooks. A widget would need a kernel, and scripts from the network.
nb_execution_mode = "off"
nb_ipywidgets_js = {}

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
add_module_names = False
default_role = "py:obj"
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"
napoleon_custom_sections = ["Shape", ("Attributes", "params_style")]
napoleon_use_param = False

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """The sidebar lists what the README's table of pages does, so plain files need no directive."""
    if name == root_doc:
        table = source[0].partition("## Documentation")[2]
        pages = dict.fromkeys(re.findall(r"\]\(([\w/]+)\.md\)", table))
        sections = {"Guide": pages, "Notebooks": ["notebooks/*"], "Reference": ["docs/reference/*"]}
        for caption, entries in sections.items():
            options = [":hidden:", ":glob:", f":caption: {caption}", ""]
            source[0] += "\n".join(["", "```{toctree}", *options, *entries, "```", ""])


def keep_figures_together(app: Sphinx, name: str, source: list[str]) -> None:
    """A table's cell "98.0 / 0.075" should not wrap."""
    row, cell = r"(?m)^\|.*", "\N{NO-BREAK SPACE}/\N{NO-BREAK SPACE}"
    source[0] = re.sub(row, lambda found: found[0].replace(" / ", cell), source[0])


def keep_first_line(app: Sphinx, kind: str, name: str, _: Any, __: Any, lines: list[str]) -> None:
    """Napoleon takes what precedes a colon in a property's first line for its type."""
    if kind == "property":
        lines[:0] = ["..", ""]  # an empty comment


def is_foreign(app: Sphinx, kind: str, name: str, member: Any, *_: Any) -> bool | None:
    """Leave out what a class inherits from torch, geoopt or scikit-learn, and their hooks."""
    origin = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return True if name == "extra_repr" or not origin.startswith(project) else None


def link_across_modules(app: Sphinx, env: Any, node: Any, text: nodes.Element) -> Any:
    """A docstring names `FlexibleQDA` without its module. Link it if only one object is meant."""
    target = node["reftarget"]
    found = {
        (entry.docname, entry.node_id)
        for name, entry in env.domains["py"].objects.items()
        if name.endswith(f".{target}") and target[0].isupper()
    }
    if len(found) != 1:
        return None
    return make_refnode(app.builder, node["refdoc"], *found.pop(), text)


def write_formula(translator: Any, node: nodes.Element) -> None:
    """As MathML, which browsers draw without a script."""
    formula = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    after_function = "&ApplyFunction;</mo>"  # or "log det" would run together
    translator.body.append(
        formula.replace(after_function, after_function + '<mspace width="0.2em"/>')
    )
    raise nodes.SkipNode


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_navigation)
    app.connect("source-read", keep_figures_together)
    app.connect("autodoc-process-docstring", keep_first_line, priority=400)
    app.connect("autodoc-skip-member", is_foreign)
    app.connect("missing-reference", link_across_modules)
    app.connect("build-finished", write_index)
