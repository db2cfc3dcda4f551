"""Typesets formulas with Matplotlib, so that a page needs neither LaTeX nor a script from afar."""

import base64
import html
import io

import matplotlib
from docutils import nodes
from matplotlib import mathtext
from matplotlib.font_manager import FontProperties


def image(formula):
    source, picture = " ".join(formula.split()), io.BytesIO()
    font = FontProperties(size=13, math_fontfamily="cm")
    with matplotlib.rc_context({"savefig.transparent": True}):
        depth = mathtext.math_to_image(f"${source}$", picture, font, format="svg")
    data = base64.b64encode(picture.getvalue()).decode()
    return (
        f'<img class="formula" src="data:image/svg+xml;base64,{data}" alt="{html.escape(source)}" '
        f'style="vertical-align: {-depth:.1f}pt">'
    )


def inline(writer, node):
    writer.body.append(image(node.astext()))
    raise nodes.SkipNode


def block(writer, node):
    for formula in node.astext().strip().split("\n\n"):
        writer.body.append(f'<p style="text-align: center">{image(formula)}</p>')
    raise nodes.SkipNode


def add_style(app, page, template, context, tree):
    dark = "html[data-theme=dark] .bd-content img.formula"
    style = f"{dark} {{ filter: invert(1) !important; background: none !important; }}"
    context["metatags"] = context.get("metatags", "") + f"<style>{style}</style>"


def setup(app):
    app.add_html_math_renderer("svg_math", (inline, None), (block, None))
    app.connect("html-page-context", add_style)
    return {"parallel_read_safe": True}
