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
        block = match[1] == "div"
        math = convert(html.unescape(match[2]), display="block" if block else "inline")
        # As an accent, a hat touches its letter and reads as a bar.
        math = math.replace('<mover accent="true">', "<mover>")
        return f"<p>{math}</p>" if block else math

    content = _CODE.sub(lambda code: code[0].replace(r"\|", "|"), content)
    return _MATH.sub(typeset, content)
