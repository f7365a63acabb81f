"""Reading the manual's pages."""

import re
import textwrap


def blocks(page, language):
    found = re.findall(f"^ *```{language}\n(.*?)^ *```$", page.read_text(), re.DOTALL | re.MULTILINE)
    return list(map(textwrap.dedent, found))


def assert_shows(shown, output):
    """The output has these whole lines, in this order. A line of three dots stands for any that are left out."""
    pattern = "".join(r"(?:.*\n)*?" if line == "..." else re.escape(line) + r"\n" for line in shown.splitlines())
    assert re.search(f"^{pattern}", output, re.MULTILINE), f"the page shows\n{shown}\nbut the output is\n{output}"
