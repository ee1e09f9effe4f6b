"""The site that `make docs` builds from the README, docs/ and the docstrings.

The pages are plain Markdown with relative links. All that only the site needs is added here: the
navigation, a page for each public object, and links to those pages.
"""

import functools
import importlib
import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.util.inspect import signature, stringify_signature

ROOT = Path(__file__).parents[1]
DOCS, API = ROOT / "docs", ROOT / "docs" / "api"
PACKAGES = ["jaxq", "jaxq.inference"]
# Each folder of docs/ is a section of the navigation. These come last, in this order.
LAST_SECTIONS = ["guides", "reference", "background"]
# The unions for which JAX's and NumPy's `ArrayLike` stand.
ARRAY_LIKE = (
    r"~[\w.]*Array \| ~[\w.]*ndarray \| [^,=]*?\bcomplex\b( \| ~[\w.]*TypedNdArray)?"
    r"|~[\w.]*Buffer \| [^=]*?_NestedSequence\[[\w |]*\]"
)

project = html_title = "jaxq"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]
default_role = "literal"
smartquotes_action = "D"  # Straight quotes stay, so that a quoted value can be copied.
myst_heading_anchors = 4
napoleon_use_ivar = True
napoleon_use_rtype = False
add_module_names = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 88
html_theme = "furo"
html_copy_source = html_show_copyright = False


def exported():
    """The public objects by their full names."""
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in sorted(module.__all__):
            yield f"{package}.{name}", getattr(module, name)


def members(kind):
    """The methods and properties that a class has from jaxq, and not from NumPyro or Python."""
    return sorted(
        {
            name
            for base in kind.__mro__
            if base.__module__.startswith("jaxq.")
            for name, member in vars(base).items()
            if not name.startswith("_")
            and (
                isinstance(member, property | functools.cached_property)
                or (inspect.isroutine(member) and callable(getattr(kind, name)))
            )
        }
    )


def write_api(app):
    shutil.rmtree(API, ignore_errors=True)
    API.mkdir()
    listed = {package: [] for package in PACKAGES}
    for path, one in exported():
        package, _, name = path.rpartition(".")
        kind = "class" if inspect.isclass(one) else "function"
        text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {package}\n\n"
        text += f".. auto{kind}:: {name}\n"
        if kind == "class" and members(one):
            text += f"   :members: {', '.join(members(one))}\n"
        (API / f"{path}.rst").write_text(text, encoding="utf-8")
        listed[package].append((path, (inspect.getdoc(one) or "").partition("\n")[0]))
    for package, entries in listed.items():
        text = f"{package}\n{'=' * len(package)}\n\n.. automodule:: {package}\n\n"
        text += ".. list-table::\n\n"
        text += "".join(f"   * - :py:obj:`~{path}`\n     - {line}\n" for path, line in entries)
        text += "\n.. toctree::\n   :hidden:\n\n" + "".join(f"   {path}\n" for path, _ in entries)
        (API / f"{package}.rst").write_text(text, encoding="utf-8")


def navigation(readme):
    """Every page of docs/: first those that the README links to, in its order, then the rest."""

    def in_order(pages):
        names = sorted(page.relative_to(ROOT).as_posix() for page in pages)
        return sorted(names, key=lambda name: (name not in readme, readme.rfind(name)))

    folders = sorted({page.relative_to(DOCS).parts[0] for page in DOCS.glob("*/**/*.md")})
    folders.sort(key=lambda name: LAST_SECTIONS.index(name) if name in LAST_SECTIONS else -1)
    sections = {
        "Start here": in_order(DOCS.glob("*.md")),
        **{name.capitalize(): in_order((DOCS / name).rglob("*.md")) for name in folders},
        "Python API": [f"docs/api/{package}" for package in PACKAGES],
        "Development": ["CONTRIBUTING"],
    }
    return "".join(
        "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])
        for caption, pages in sections.items()
    )


def adapt_page(app, name, source):
    """The site has no page for a folder, so a link to one becomes plain text."""

    def unlinked(link):
        return link[1] if ((ROOT / name).parent / link[2]).is_dir() else link[0]

    source[0] = re.sub(r"\[([^][]+)\]\(([\w./-]+)\)", unlinked, source[0])
    if name == root_doc:
        source[0] += navigation(source[0])


def plain_signature(app, what, name, one, options, arguments, result):
    """A constructor's own arguments, which a metaclass may hide, and `ArrayLike` by its name."""
    if what == "class" and inspect.isfunction(one.__init__):
        own = signature(one.__init__, bound_method=True)
        if any(argument.startswith("_") for argument in own.parameters):
            return "", None  # Only jaxq constructs it.
        arguments = stringify_signature(
            own, show_return_annotation=False, unqualified_typehints=True
        )
    return arguments and re.sub(ARRAY_LIKE, "ArrayLike", arguments), result


@functools.cache
def api_names():
    """From the ways in which a page may write a public name, to its full name."""
    names = {}
    for path, one in exported():
        short = path.rpartition(".")[2]
        for end in ["", *(f".{name}" for name in (members(one) if inspect.isclass(one) else ()))]:
            names[path + end] = names[short + end] = path + end
    return names


def link_names(app, tree):
    """Code that names a public object, such as `MDInf` or `Law.sf`, links to its page."""
    for code in list(tree.findall(nodes.literal)):
        target = api_names().get(code.astext().partition("(")[0])
        taken = nodes.reference | nodes.title | addnodes.pending_xref
        if target and not isinstance(code.parent, taken):
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link += code


def write_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("builder-inited", write_api)
    app.connect("source-read", adapt_page)
    app.connect("autodoc-process-signature", plain_signature)
    app.connect("doctree-read", link_names)
    app.connect("build-finished", write_index)
