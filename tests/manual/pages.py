"""Reading the manual's pages."""

import re
import textwrap


def blocks(page, language, heading=None):
    """The page's code blocks in that language, or those of one section."""
    text = page.read_text()
    if heading:
        text = text.split(f"\n## {heading}\n")[1].partition("\n## ")[0]
    found = re.findall(f"^ *```{language}\n(.*?)^ *```$", text, re.DOTALL | re.MULTILINE)
    return list(map(textwrap.dedent, found))


def assert_shows(shown, output):
    """The output has these whole lines, in this order. A line of three dots stands for any that are left out."""
    pattern = "".join(r"(?:.*\n)*?" if line == "..." else re.escape(line) + r"\n" for line in shown.splitlines())
    assert re.search(f"^{pattern}", output, re.MULTILINE), f"the page shows\n{shown}\nbut the output is\n{output}"
