"""Those who follow a run as it goes: the terminal and TensorBoard."""

import importlib.util
import time
import warnings
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from dist_strme.errors import InputError
from dist_strme.record import Record
from dist_strme.training.events import Started


class Observer:
    """Hears of a run as it goes. This one passes warnings on to Python's, and ignores the rest."""

    def started(self, started: Started, history: list[Record]) -> None:
        """Again after every restart, with the history up to the checkpoint."""

    def recorded(self, record: Record) -> None:
        """An iteration was made."""

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)

    def close(self) -> None:
        """The run has ended, well or not."""


_LIVE_SECONDS = 0.1
_PLAIN_SECONDS = 2.0
_HEADER = "iteration   passes  seconds     sample  sample loss   |gradient|     radius    objective  accuracy"


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Nobody is reading any more, which is no reason to lose the run."""
        self.quiet = True


class ProgressDisplay(Observer):
    def __init__(self) -> None:
        self._console = _Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._live: Live | None = None
        self._announced = False
        self._shown_at = self._printed_at = float("-inf")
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
        self._console.print(_HEADER)
        self._announced = True
        if self._console.is_terminal and self._live is None:
            self._live = Live(
                console=self._console, auto_refresh=False, transient=True, redirect_stdout=False
            )
            self._live.start()

    def recorded(self, record: Record) -> None:
        now, self._waiting = time.monotonic(), record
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
        """The objective and the accuracy, on the test rows if there are any, are the last ones monitored."""
        scores = self._monitored or record
        accuracy = scores.train_accuracy if scores.test_accuracy is None else scores.test_accuracy
        estimate = None if scores.objective_estimate is None else f"~{scores.objective_estimate:.4g}"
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
        )
        return " ".join(
            ("" if value is None else format(value, form)).rjust(width) for value, width, form in cells
        )


def require_tensorboard(out: object) -> None:
    if out is None:
        raise InputError("tensorboard writes into the run folder, so it needs out.")
    if importlib.util.find_spec("tensorboard") is None:
        raise InputError("tensorboard needs its package: pip install 'dist-strme[tensorboard]'.")


class TensorBoard(Observer):
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._writer: Any = None

    def started(self, started: Started, history: list[Record]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.close()
        # Hides the iterations after the checkpoint, which are about to be made again.
        self._writer = SummaryWriter(self._folder, purge_step=started.iteration + 1)

    def recorded(self, record: Record) -> None:
        scalars = record.to_json()
        scalars |= {f"metrics/{name}": value for name, value in scalars.pop("metrics", {}).items()}
        for name, value in scalars.items():
            if value is not None and name != "iteration":
                self._writer.add_scalar(name, float(value), record.iteration)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
