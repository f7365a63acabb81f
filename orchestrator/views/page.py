"""The status page: one file that loads nothing from elsewhere."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template

from orchestrator.views.summary import Json


def page(picture: Json) -> str:
    """Clients' text is in the data alone, which the script puts into text nodes. The policy allows no other script."""
    parts = {name: files(__package__).joinpath(f"page.{name}").read_text("utf-8") for name in ("html", "css", "js")}
    style, script = (base64.b64encode(hashlib.sha256(parts[name].encode()).digest()).decode() for name in ("css", "js"))
    return Template(parts["html"]).substitute(
        policy="default-src 'none'; connect-src 'self'; img-src data:; "
        f"style-src 'sha256-{style}'; script-src 'sha256-{script}'",
        style=parts["css"],
        script=parts["js"],
        data=json.dumps(picture).replace("<", "\\u003c"),
    )
