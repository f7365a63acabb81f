"""The application that the commands are added to."""

from collections.abc import Callable

import typer

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def command(name: str, *examples: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    lines = (f"  bridgewright {name} {example}".rstrip() for example in examples)
    return app.command(name, epilog="\n".join(["\b", "Examples:" if examples[1:] else "Example:", *lines]))
