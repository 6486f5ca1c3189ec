"""What the commands print."""

from rich.console import Console


def say(console: Console, text: str) -> None:
    """Print `text` as it is: paths and reasons are not markup, and must stay on one line."""
    console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)
