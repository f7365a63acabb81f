"""YAML as plain values that remember their lines.

Every scalar stays a string until the model says what it is, so a data center named `no` stays a name.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from orchestrator.fleet.text import FleetError, Mistake
from orchestrator.words import quoted

Place = tuple[str | int, ...]
MAX_DEPTH = 20
MAX_VALUES = 2_000_000  # after aliases are expanded
# Web pages and word processors put these where YAML needs an ordinary space.
_ODD_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u200b\u202f\u3000"
_QUOTED = r"""(?<![^\s\[{,])("[^"\n]*"|'[^'\n]*')"""
_SPACE = f"[ {_ODD_SPACES}]"
_AFTER_SYNTAX, _BEFORE_SYNTAX = rf"(?:^{_SPACE}*-?|[:,\[{{]){_SPACE}+", rf"(?<!{_SPACE}){_SPACE}+(?=[:,\]}}#]|$)"
_BESIDE_SYNTAX = re.compile(f"{_QUOTED}|{_AFTER_SYNTAX}|{_BEFORE_SYNTAX}", re.MULTILINE)
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def with_ordinary_spaces(text: str) -> str:
    """Only in indentation and beside YAML's punctuation, since a topic may hold any kind of space."""
    if not any(space in text for space in _ODD_SPACES):
        return text
    ordinary = dict.fromkeys(map(ord, _ODD_SPACES), " ") | {0x200B: ""}
    return _BESIDE_SYNTAX.sub(lambda found: found[1] or found[0].translate(ordinary), text)


class Document:
    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.mistakes: list[Mistake] = []
        self._lines: dict[Place, int] = {}
        try:
            self._check_nesting(text)
            root = yaml.compose(text, _LOADER)
        except yaml.YAMLError as error:
            raise FleetError(_syntax_mistake(path, text, error)) from None
        if root and ("*" in text or len(text) > MAX_VALUES):
            self._measure(root, {}, 0)
        self.data: Any = self._value(root, ()) if root else None

    def mistake(self, place: Place, text: str) -> Mistake:
        """A mistake at the place's line or, if the place is missing, at the line of what should hold it."""
        line = next((self._lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in self._lines), 1)
        name = "".join(f"[{part}]" if isinstance(part, int) else f".{_bare(part)}" for part in place)
        return Mistake(self.path, line, f"{name[1:]}: {text}" if name else text)

    def _check_nesting(self, text: str) -> None:
        """The composer recurses, in C; the parser does not."""
        depth = 0
        for event in yaml.parse(text, _LOADER):
            if isinstance(event, yaml.ScalarEvent):
                continue
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                line = event.start_mark.line + 1 if event.start_mark else 0
                raise FleetError(Mistake(self.path, line, f"nested more than {MAX_DEPTH} deep; check the brackets"))

    def _measure(self, node: yaml.Node, known: dict[int, tuple[int, int]], depth: int) -> tuple[int, int]:
        """The values and the levels below a node with its aliases expanded, found without expanding them."""
        if isinstance(node, yaml.ScalarNode):
            return 1, 0
        if id(node) not in known and depth <= MAX_DEPTH:
            children = [value for _, value in node.value] if isinstance(node, yaml.MappingNode) else node.value
            sizes = [self._measure(child, known, depth + 1) for child in children]
            known[id(node)] = 1 + sum(size[0] for size in sizes), max((size[1] + 1 for size in sizes), default=0)
        values, levels = known.get(id(node), (1, 0))
        if values > MAX_VALUES or depth + levels > MAX_DEPTH:
            text = f"aliases expand to more than {MAX_VALUES:,} values or {MAX_DEPTH} levels; write them out"
            raise FleetError(Mistake(self.path, node.start_mark.line + 1, text))
        return values, levels

    def _value(self, node: yaml.Node, place: Place) -> Any:
        self._lines.setdefault(place, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._value(item, (*place, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place)
        if node.tag.endswith(":null"):
            return None
        return node.value if getattr(node, "style", None) else node.value.strip(_ODD_SPACES + " ")

    def _mapping(self, node: yaml.MappingNode, place: Place) -> dict[str, Any]:
        own: dict[str, Any] = {}
        templates: list[yaml.Node] = []
        for key, value in node.value:
            line = key.start_mark.line + 1
            if key.tag.endswith(":merge"):
                templates += value.value if isinstance(value, yaml.SequenceNode) else [value]
            elif not isinstance(key, yaml.ScalarNode):
                self.mistakes.append(Mistake(self.path, line, "a key must be a plain name"))
            elif key.value in own:
                first = self._lines[*place, key.value]
                text = f"{quoted(key.value)} is already given on line {first}; remove or rename one"
                self.mistakes.append(Mistake(self.path, line, text))
            else:
                self._lines.setdefault((*place, key.value), line)
                own[key.value] = self._value(value, (*place, key.value))
        for template in templates:
            if isinstance(template, yaml.MappingNode):
                own = self._value(template, place) | own
            else:
                self.mistakes.append(self.mistake(place, "<< must be followed by the alias of a mapping"))
        return own


def _bare(key: str) -> str:
    return key if key.isprintable() and 0 < len(key) < 80 else quoted(key)


def _syntax_mistake(path: Path, text: str, error: yaml.YAMLError) -> Mistake:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        line = text.encode().count(b"\n", 0, getattr(error, "position", 0)) + 1
        return Mistake(path, line, "holds a control character; remove it")
    lines = text.split("\n")
    # An unclosed bracket or quote is noticed far below the line that opened it.
    opened = error.context_mark if "flow" in str(error.context) or "quoted" in str(error.context) else None
    number = min((opened or error.problem_mark).line, len(lines) - 1)
    if any(line.lstrip().startswith(("```", "~~~")) for line in lines):
        fix = "the file has a Markdown code fence; keep only what is inside it"
    elif "\t" in lines[number]:
        fix = "indent with spaces, not tabs"
    elif any(opening + "#" in lines[number].replace(" ", "") for opening in "[,:"):
        fix = 'a bare # starts a comment, so write "#"'
    else:
        fix = "check the indentation, brackets and quotes"
    shown = "the line" if re.search("password|token", lines[number]) else quoted(lines[number].strip())
    return Mistake(path, number + 1, f"{shown} is not YAML ({error.problem}); {fix}")
