"""`./run_mpi.sh docs` builds the manual from this folder. Neither that nor reading it needs a network."""

from html import escape

from docutils import nodes
from latex2mathml.converter import convert

from hjbpod_mpi import __version__

project, release = "hjbpod-mpi", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, napoleon_use_ivar, add_module_names = "code", "none", True, False
autodoc_preserve_defaults, autodoc_member_order = True, "bysource"
html_theme, html_title, html_math_renderer = "furo", project, "mathml"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["style"], ["manual.css"]


def as_mathml(display):
    """Browsers typeset it themselves."""

    def visit(writer, node):
        formula = convert(node.astext(), display=display)
        writer.body.append(f'<span class="formula {display}" title="{escape(node.astext())}">{formula}</span>')
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
