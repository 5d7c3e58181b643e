"""Telling the user, on standard error, how a sweep is going."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import rich.progress
from rich.console import Console

from ssncompare.study.record import Record


class Progress:
    """A bar on a terminal, and a line a run in a log. Moved results are always announced."""

    def __init__(self, shown: bool = False) -> None:
        self._shown = shown
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)

    def superseded(self, archive: Path) -> None:
        self._console.print(f"The model or the code has changed; earlier rows moved to {archive}")

    @contextmanager
    def counting(self, pending: int, reused: int) -> Iterator[Callable[[Record], None]]:
        """Gives the function to call with each finished run."""
        if self._shown and reused:
            self._console.print(f"Resuming: {reused} finished runs stay, {pending} to go")
        interactive = self._shown and self._console.is_terminal
        bar = rich.progress.Progress(console=self._console, transient=True, disable=not interactive)
        task = bar.add_task("Solving", total=pending)

        def finished(record: Record) -> None:
            bar.advance(task)
            if self._shown and not (interactive and record.converged):
                model, parameters, solver, n = record.key
                name = " ".join(filter(None, (model, parameters, solver)))
                count = f"[{bar.tasks[0].completed:.0f}/{pending}]"
                self._console.print(f"{count} {name} n={n}: {record.row['status']}")

        if interactive:
            bar.start()
        try:
            yield finished
        finally:
            if interactive:
                bar.stop()
