"""Finding the commands. Each is a function of its name: its parameters are the options, its docstring the help."""

import ast
import keyword
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import typer

_F = TypeVar("_F", bound=Callable[..., None])
_MODULES = {
    "installing.setup": ["setup"],
    "installing.join": ["join"],
    "installing.agent": ["agent"],
    "installing.plugin": ["plugin"],
    "operating.run": ["run"],
    "operating.plan": ["plan"],
    "operating.apply": ["apply", "teardown"],
    "operating.status": ["status"],
    "operating.diagnose": ["trace", "verify", "doctor", "acl"],
    "installing.adopt": ["init", "import", "schema"],
    "operating.requests": ["pause", "resume", "drain", "undrain", "failover", "forget"],
    "trying.solve": ["solve"],
    "trying.experiments": ["experiments"],
    "trying.lab": ["lab"],
}
COMMANDS = {name: module for module, names in _MODULES.items() for name in names}


def examples(*arguments: str) -> Callable[[_F], _F]:
    """Gives a command the examples that end its help."""

    def attach(function: _F) -> _F:
        vars(function)["examples"] = arguments
        return function

    return attach


def load_command(name: str) -> Any:
    """The command with its options. This imports its module, and the libraries which that needs."""
    function = getattr(import_module(f"{__package__}.{COMMANDS[name]}"), _function_name(name))
    lines = [f"  bridgewright {name} {example}".rstrip() for example in function.examples]
    alone = typer.Typer(add_completion=False, rich_markup_mode=None)
    alone.command(name, epilog="\n".join(["\b", "Examples:" if lines[1:] else "Example:", *lines]))(function)
    return typer.main.get_command(alone)


def help_of(name: str) -> str | None:
    """The command's docstring. It is read without importing the module, whose libraries may not be installed."""
    source = Path(__file__).parent / f"{COMMANDS[name].replace('.', '/')}.py"
    functions = {node.name: node for node in ast.parse(source.read_bytes()).body if isinstance(node, ast.FunctionDef)}
    return ast.get_docstring(functions[_function_name(name)])


def _function_name(command: str) -> str:
    return f"{command}_" if keyword.iskeyword(command) else command
