"""The command `jaxmarket check`."""

import json
import os
import sys
from pathlib import Path

import click

from .._check.running import CaseResult, machine, outcomes
from .._check.speed import SHAPE, Speed, speeds
from . import _messages, _process

_FORMAT_VERSION = 1


@click.command("check")
@click.option("--speed", is_flag=True, help="Also time batches of several sizes, on the device and on the CPU.")
@click.option(
    "--json",
    "file",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    metavar="FILE",
    help="Save it all here.",
)
def check_command(speed: bool, file: Path | None) -> None:
    """Prove that this installation gives right answers on its default device.

    In float64 and in float32, it solves a small market of every kind, a batch, a gradient and a simulated path, and
    compares each with a closed form or with the conditions of equilibrium in NumPy. It exits with 1 if any fails.

    \b
    Examples:
      jaxmarket check
      jaxmarket check --speed --json check.json
    """
    with _messages.plain_messages():
        if file is not None and not os.access(file.parent, os.W_OK):  # Better now than after minutes of work.
            raise ValueError(f"--json {file}: the folder is missing or cannot be written to. Choose another file.")
        _process.configure(dtype="float32")  # Each case sets its own dtype, and none may move to another device.
        facts, checks, timings = machine(), list[CaseResult](), list[Speed]()
        click.echo(", ".join(f"{name} {version}" for name, version in facts["versions"].items()))
        click.echo("Device: {count} x {kind} ({platform}). Host cores: {cores}.\n".format(**facts["device"]))
        for each in outcomes():
            checks.append(each)
            click.echo(_check_line(each))
        failed = sum(not each.passed for each in checks)
        click.echo(f"\n{failed} of {len(checks)} checks failed." if failed else f"\nAll {len(checks)} checks passed.")
        try:
            if speed:
                click.echo(f"\nBatches of linear markets of {SHAPE[0]} x {SHAPE[1]}, in float64 under jit:")
                for timing in speeds():
                    timings.append(timing)
                    click.echo(_speed_line(timing))
        finally:  # The checks are worth keeping even if the device gives out on a large batch.
            if file is not None:
                rows = {"checks": [x._asdict() for x in checks], "speed": [x._asdict() for x in timings]}
                file.write_text(json.dumps({"format_version": _FORMAT_VERSION, **facts, **rows}, indent=1) + "\n")
        sys.exit(1 if failed or any(each.solved < 1 for each in timings) else 0)


def _check_line(outcome: CaseResult) -> str:
    found = outcome.message or f"error {outcome.error:.0e}"
    verdict = "ok" if outcome.passed else "FAILED"
    return _messages.printable(f"{verdict:<6} {outcome.dtype}  {outcome.name:<30} {outcome.seconds:5.1f} s  {found}")


def _speed_line(timing: Speed) -> str:
    failures = "" if timing.solved == 1 else f"  FAILED: {1 - timing.solved:.3%} were not solved"
    return (
        f"{timing.platform:<4} {timing.work:<8} {timing.batch_size:>8,} markets {timing.markets_per_second:>11,.0f} "
        f"a second  {timing.compile_seconds:5.1f} s to compile{failures}"
    )
