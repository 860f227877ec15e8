"""A hook for MkDocs: turn the manual's LaTeX into MathML, which browsers show without a script.

It also drops the backslash that GitHub needs before a bar in a table's code, and MkDocs would show.
"""

import html
import re

from latex2mathml.converter import convert

_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_CODE = re.compile(r"<code>.*?</code>")


def on_page_content(content, **context):
    def typeset(match):
        source = html.unescape(match[2])
        return (
            f"<p>{convert(source, display='block')}</p>" if match[1] == "div" else convert(source)
        )

    content = _CODE.sub(lambda code: code[0].replace(r"\|", "|"), content)
    return _MATH.sub(typeset, content)
