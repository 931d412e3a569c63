"""The interface for observers of a run, and the progress display in the terminal."""

import time
import warnings
from datetime import timedelta

from rich.console import Console
from rich.live import Live
from rich.text import Text

from dist_strme.record import Record
from dist_strme.training.events import Started
from dist_strme.training.methods import AUTO_LINEAR


class Observer:
    """Receives a run's events. This base class passes warnings to ``warnings.warn`` and ignores the rest."""

    def started(self, started: Started, history: list[Record]) -> None:
        """Called at the start, and again after every restart with the history up to the checkpoint."""

    def recorded(self, record: Record) -> None:
        """An iteration was made."""

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)

    def finished(self) -> None:
        """The run has ended without an error."""

    def close(self) -> None:
        """The run has ended, with or without an error."""


_LIVE_SECONDS = 0.1
_PLAIN_SECONDS = 2.0
_HEADER = "iteration   passes  seconds     sample  sample loss   |gradient|     radius    objective  accuracy"


class Pace:
    """How fast a run has gone since it last started. ``before`` is the last record from before that."""

    def __init__(self, started: Started, before: Record | None) -> None:
        self._started, self._before = started, before
        self._first: tuple[Record, float] | None = None

    def see(self, record: Record, now: float) -> None:
        self._first = self._first or (record, now)

    def seconds_left(self, record: Record, now: float) -> float | None:
        """Estimated wall-clock time until the first budget runs out.

        None for Newton's method, which converges long before its budget.
        """
        settings = self._started.settings
        if self._first is None or settings.method == AUTO_LINEAR:
            return None
        first, began = self._first
        pass_rows = record.gradient_rows / record.passes if record.passes else None
        rows = settings.passes * pass_rows if settings.passes and pass_rows else None
        budgets = (
            (rows, first.gradient_rows, record.gradient_rows),
            (settings.max_rows, first.gradient_rows, record.gradient_rows),
            (settings.max_iterations, first.iteration, record.iteration),
            (settings.max_time, first.seconds, record.seconds),
        )
        shares = [max(end - at, 0) / (at - start) for end, start, at in budgets if end and at > start]
        return min(shares) * (now - began) if shares else None

    def tokens_per_second(self, record: Record) -> float | None:
        """Labels processed per second of training. None if a row has only one label."""
        rows, seconds = (self._before.gradient_rows, self._before.seconds) if self._before else (0, 0.0)
        if self._started.labels <= 1 or record.seconds <= seconds:
            return None
        return self._started.labels * (record.gradient_rows - rows) / (record.seconds - seconds)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Stop printing and keep training when the reader of the output has gone."""
        self.quiet = True


class ProgressDisplay(Observer):
    def __init__(self) -> None:
        self._console = _Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._live: Live | None = None
        self._announced = False
        self._shown_at = self._printed_at = self._recorded_at = float("-inf")
        self._waiting: Record | None = None
        self._monitored: Record | None = None

    def started(self, started: Started, history: list[Record]) -> None:
        for note in [] if self._announced else started.notes:
            self._console.print(note)
        rows = "A stream of rows" if started.rows is None else f"{started.rows:,} rows"
        rows += f" of {started.encoding.features:,} features" if started.encoding.input_shape else ""
        self._console.print(
            f"{rows}, {started.parameters:,} parameters; "
            f"{started.settings.method} on {started.workers} × {started.device}"
            + (f", from iteration {started.iteration}." if started.iteration else ".")
        )
        self._pace = Pace(started, history[-1] if history else None)
        self._console.print(_HEADER + "      left" + "  tokens/s" * (started.labels > 1))
        self._announced = True
        if self._console.is_terminal and self._live is None:
            self._live = Live(
                console=self._console, auto_refresh=False, transient=True, redirect_stdout=False
            )
            self._live.start()

    def recorded(self, record: Record) -> None:
        now, self._waiting = time.monotonic(), record
        self._recorded_at = now
        self._pace.see(record, now)
        if record.objective is not None or record.objective_estimate is not None:
            self._monitored = record
        if now - self._printed_at >= _PLAIN_SECONDS:
            self._printed_at, self._waiting = now, None
            self._console.print(self._line(record))
        elif self._live is not None and now - self._shown_at >= _LIVE_SECONDS:
            self._shown_at = now
            self._live.update(Text(self._line(record), no_wrap=True), refresh=True)

    def warn(self, message: str) -> None:
        self._console.print(f"Warning: {message}", style="yellow")

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()
        if self._waiting is not None:
            self._console.print(self._line(self._waiting))

    def _line(self, record: Record) -> str:
        """Shows the latest monitored objective and accuracy. The accuracy is the test rows', if any."""
        scores = self._monitored or record
        accuracy = scores.train_accuracy if scores.test_accuracy is None else scores.test_accuracy
        estimate = None if scores.objective_estimate is None else f"~{scores.objective_estimate:.4g}"
        left = self._pace.seconds_left(record, self._recorded_at)
        cells = (
            (record.iteration, 9, "d"),
            (record.passes, 8, ".2f"),
            (record.seconds, 8, ".2f"),
            (record.sample_size, 10, "d"),
            (record.loss, 12, ".6g"),
            (record.gradient_norm, 12, ".3g"),
            (record.radius, 10, ".3g"),
            (scores.objective, 12, ".6g") if estimate is None else (estimate, 12, ""),
            (accuracy, 9, ".2%"),
            (None if left is None else str(timedelta(seconds=round(left))), 9, ""),
            (self._pace.tokens_per_second(record), 9, ",.0f"),
        )
        return " ".join(
            ("" if value is None else format(value, form)).rjust(width) for value, width, form in cells
        ).rstrip()
