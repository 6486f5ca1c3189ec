import io
import time

from rich.console import Console

from closure.outputs import console
from closure.outputs.console import progress, track


def test_a_log_gets_lines_while_a_step_is_still_running(monkeypatch):
    monkeypatch.setattr(console, "SECONDS_PER_LINE", 0.01)
    log, deadline = io.StringIO(), time.monotonic() + 30
    with progress("[red]Fit", 5, Console(file=log), done=1) as advance:
        advance(2, "loss 0.5")
        while "loss" not in log.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        assert "[red]Fit: 3 of 5, " in log.getvalue()


def test_a_terminal_gets_a_bar():
    screen = io.StringIO()
    assert list(track("abc", "[red]Fit", Console(file=screen, force_terminal=True))) == [*"abc"]
    assert "[red]Fit" in screen.getvalue()
    assert "3/3" in screen.getvalue()
