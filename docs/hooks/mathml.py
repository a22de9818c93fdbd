"""A hook of MkDocs that turns $...$ and $$...$$ into MathML, which a browser typesets with no script or network."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.mathml")
# What the extension pymdownx.arithmatex leaves in the page.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# A browser would put the wide spaces of a binary operator round a slash, and round the bars of a modulus.
TIGHT_OPERATOR = re.compile(r"<mo[^>]*>(&#x0002F;|&#x0007C;)</mo>")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        latex = html.unescape(match[2]).strip()
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:
            log.warning("%s: unknown command in the formula %s", page.file.src_uri, latex)
        return TIGHT_OPERATOR.sub(r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>', mathml)

    return FORMULA.sub(typeset, content)
