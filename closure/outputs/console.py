"""What the commands print."""

import math
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

# A log file cannot redraw a bar, so it gets a line this often.
SECONDS_PER_LINE = 5.0

Item = TypeVar("Item")

# The `advance` of each phase that is being shown, the innermost last.
_running: list[Callable[..., None]] = []


def say(console: Console, text: str) -> None:
    """Print `text` as it is: paths and reasons are not markup, and must stay on one line."""
    console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)


def shown(value: float | None, form: str = ".3g", absent: str = "–") -> str:
    """A number as text, with a dash for one that does not exist."""
    return absent if value is None or math.isnan(value) else format(value, form)


def table(rows: Sequence[Sequence[Any]], **settings: Any) -> Table:
    """`rows`, the first of which is the heading, for the terminal. No cell is markup."""
    heading, *body = ([Text(str(cell)) for cell in row] for row in rows)
    result = Table(*(Column(text, overflow="fold") for text in heading), **settings)
    for row in body:
        result.add_row(*row)
    return result


@contextmanager
def progress(
    title: str, total: int | None = None, console: Console | None = None, done: int = 0
) -> Iterator[Callable[..., None]]:
    """Show a long phase: as a bar in a terminal or notebook, as a line now and then in a log.

    Args:
        total: the number of steps; None shows the elapsed time alone.
        done: the steps that an earlier attempt took.

    Yields:
        `advance(steps=1, note="")`; the note, such as a loss, is shown beside the count.
    """
    console = console or Console()
    live = console.is_terminal or console.is_jupyter
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        *([MofNCompleteColumn()] if total else []),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=console,
        refresh_per_second=2,
    )
    bar = bars.add_task(title, total=total, completed=done, note="")
    ended, start = threading.Event(), time.monotonic()

    def advance(steps: int = 1, note: str = "") -> None:
        bars.update(bar, advance=steps, note=note)

    def log() -> None:
        while not ended.wait(SECONDS_PER_LINE):
            task = bars.tasks[0]
            count = f"{task.completed} of {total}, " if total else ""
            line = f"{title}: {count}{time.monotonic() - start:.0f} s  {task.fields['note']}"
            say(console, line.rstrip())

    (bars if live else threading.Thread(target=log, daemon=True)).start()
    _running.append(advance)
    try:
        yield advance
    finally:
        _running.remove(advance)
        ended.set()
        if live:
            bars.stop()


def status(note: str) -> None:
    """Say what the phase that is being shown, if any, is doing now."""
    for advance in _running[-1:]:
        advance(0, note)


def track(items: Collection[Item], title: str, console: Console | None = None) -> Iterator[Item]:
    """Each of `items`, with the `progress` of the loop over them."""
    with progress(title, len(items), console) as advance:
        for item in items:
            yield item
            advance()
