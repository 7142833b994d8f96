"""For tests that are about a run's files: they share their compilations, and draw no pictures."""

from jaxmarket.runs._execute import runner as _runner
from jaxmarket.runs._store import figures as _figures

SMALL = "market: {family: cobb-douglas, traders: 3, goods: 2}\nchunk_size: 1\n"
_COMPUTER = _runner.Computer()


def share_programs(monkeypatch):
    monkeypatch.setattr(_runner, "Computer", lambda: _COMPUTER)
    monkeypatch.setattr(_figures, "rendered", lambda *_, **__: b"a picture")


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fail_at(monkeypatch, owner, name, call):
    """Interrupt that call of a function, counting from 1. Returns the list that will hold each call's arguments."""
    original, calls = getattr(owner, name), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)
    return calls
