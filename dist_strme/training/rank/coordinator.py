"""Rank 0's part in a run: step, report, checkpoint and stop."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from dist_strme.errors import InputError, RunError
from dist_strme.launch.contract import Channel
from dist_strme.linear.newton.path import Path
from dist_strme.networks.snapshot import Snapshot
from dist_strme.record import Record
from dist_strme.runs import checkpoint
from dist_strme.training import methods
from dist_strme.training.events import CALLBACK, ERROR, Finished, Scored, Scores, Weights
from dist_strme.training.job import Job
from dist_strme.training.network.loop import NetworkLoop
from dist_strme.training.network.owners import Owners
from dist_strme.training.network.sharded import ShardedOwners
from dist_strme.training.rank.budget import exhausted, planned_rows
from dist_strme.training.rank.checkpoints import Checkpoints
from dist_strme.training.rank.monitor import Monitor, estimated_on
from dist_strme.training.rank.patience import Best, passes_between_scores
from dist_strme.training.rank.setup import Prepared
from dist_strme.trust_region.optimizer import Iteration, Notice, Stop
from dist_strme.trust_region.oracle import Oracle, Work
from dist_strme.trust_region.shards import Shards

# Consecutive samples whose loss may be NaN or infinite before a network counts as diverged.
_SKIPPED_SAMPLES = 12
# After this many skips the fault is more likely in the weights than in the rows, so the last step is undone.
_SKIPPED_BEFORE_ROLLBACK = 4


@dataclass
class Tally:
    """What a run has used.

    Attributes:
        settled: The reason and message with which the method itself stopped, and the ``tol`` at the time.
            It is kept so that a resumed run does not go on, unless ``tol`` has changed.
    """

    iterations: int = 0
    seconds: float = 0.0
    collectives: int = 0
    bytes: int = 0
    other_seconds: dict[str, float] = field(default_factory=lambda: {"monitoring": 0.0, "checkpoints": 0.0})
    settled: tuple[str, str, float | None] | None = None


class Coordinator:
    def __init__(self, job: Job, prepared: Prepared, shards: Shards, channel: Channel) -> None:
        self._job, self._prepared, self._channel = job, prepared, channel
        self._shards, self._group = shards, shards.group
        self._settings = settings = prepared.settings
        objective, problem, group = prepared.objective, prepared.problem, shards.group
        self._ask = shards.ask
        self._final: Tensor | None = None
        self._oracle = oracle = Oracle(self._ask, problem.rows, prepared.penalty)
        self._owners = shards if isinstance(shards, Owners) else None
        self._sharded = shards if isinstance(shards, ShardedOwners) else None
        self._optimizer = methods.build(settings, problem, oracle, objective.start, self._owners)
        self._sampled = sampled = None if settings.monitor_every else estimated_on(problem)
        rows = sampled + prepared.test_rows if sampled else prepared.evaluated_rows
        # Evaluating a network is expensive, so it is done during the run only if something reads the scores.
        unread = not (job.watched or problem.linear or settings.monitor_every or settings.metrics)
        # Without a trust region, only the final scores show that the last step blew up.
        self._guarded = settings.method not in methods.BASELINES
        self._defers_train_scores = unread and self._guarded and not (job.durable or group.joined)
        every, planned = 0 if unread else passes_between_scores(settings), planned_rows(settings, problem)
        self._monitor = Monitor(objective, self._ask, oracle, every, rows, planned, sampled)
        # Inference mode spares every small operation autograd's bookkeeping.
        plain = objective.closed_form and settings.method == methods.AUTO_LINEAR and not settings.code()
        self._mode: Callable[[], Any] = torch.inference_mode if plain else nullcontext
        self.tally, self._best = Tally(), Best()
        self._skipped, self._warned = 0, False
        self._checkpoints = Checkpoints(job, prepared, shards, channel)

    def restore(self, state: dict[str, Any]) -> None:
        self._optimizer.restore(state["optimizer"])
        self._oracle.work = Work(**state["work"])
        self.tally = Tally(**state["tally"])
        self._best.restore(state.get("best", {}))
        if self._best.x is not None and bool(len(self._best.x)) == bool(self._sharded):
            raise InputError(f"A run with patience has to go on with shard_weights={not self._sharded}.")

    def run(self) -> Finished:
        """If the user's code raises, the driver first gets a checkpoint and the weights so far."""
        try:
            if self._job.durable:
                with self._off_the_clock("checkpoints"):
                    self._checkpoints.save_frozen()
            if self._job.checkpoint is None:
                self._save()
            earlier = self.tally.iterations
            stop, scores = self._settled() or self._out_of_patience() or self._exhausted(), None
            while stop is None:
                stop, scores = self._iterate()
                if stop is None and self._checkpoints.is_due():
                    self._save()
            return self._finish(stop, scores, has_trained=self.tally.iterations > earlier)
        except Exception as error:
            if self._shards.can_be_saved and self.tally.iterations:
                # The user is to see the first error, whatever else it has broken.
                with suppress(Exception):
                    self._salvage(error)
            raise

    def _final_solution(self) -> Tensor:
        """The first call saves the last checkpoint, and frees optimizer state to make room for weights."""
        if self._final is None:
            self._save(last=True)
            self._final = self._optimizer.solution()
            if self._owners is not None:
                self._owners.release()
                self._final = self._final.clone()
        return self._final

    def _salvage(self, error: Exception) -> None:
        objective, solution = self._prepared.objective, self._final_solution()
        with suppress(Exception):
            objective.settle(self._ask, solution)
        stop = Stop(ERROR, f"{type(error).__name__} after iteration {self.tally.iterations}: {error}")
        self._channel.send(
            self._finished(stop, Scores(math.nan, None, None, None), objective.weights(solution))
        )

    def _finish(self, stop: Stop, scores: Scores | None, has_trained: bool) -> Finished:
        solution = self._final_solution()
        if not (math.isfinite(float(solution.sum())) or bool(solution.isfinite().all())):
            raise RunError(f"Training ended with weights that are not finite: {stop.message}.")
        if scores is None and self._is_hurried():
            self._prepared.objective.settle(self._ask, solution)
            scores = Scores(None, None, None, None)
        solution, scores = self._best_or(solution, scores or self._scores(solution))
        objective = scores.objective or scores.objective_estimate or 0
        if not math.isfinite(objective) and stop.reason not in ("diverged", "interrupted"):
            rows = "a sample of the" if self._sampled else "all"
            stop = Stop("diverged", f"the objective on {rows} rows is {objective} when {stop.message}")
        if has_trained and stop.reason != "interrupted":
            self._send_doubts(solution)
        if self._sharded and self._job.durable:
            self._send_sharded(Weights, frozen=not self._settings.lora)
        weights = self._prepared.objective.weights(solution)
        finished = self._finished(stop, scores, weights)
        # In one process the exact scores of large data can wait until they are read.
        later = self._defers_train_scores or (self._sampled and not self._group.joined)
        if not later or stop.reason == "interrupted":
            return finished
        model = Snapshot(self._prepared.module, weights)
        return replace(
            finished, train_scores=self._monitor.train_scores_later(self._shards.ask, solution, model)
        )

    def _send_sharded(self, event: type[Weights | Scored], frozen: bool) -> None:
        assert self._sharded is not None
        for name, value in self._sharded.gathered(frozen):
            self._channel.make_room()
            self._channel.send(event({name: value}))

    def _is_hurried(self) -> bool:
        """Whether to skip scoring: after a signal a scheduler allows minutes, and a network may need more."""
        return not self._prepared.problem.linear and self._channel.stop_request() not in (None, CALLBACK)

    def _send_doubts(self, solution: Tensor) -> None:
        """A stream has no rows to spare for a comparison with the start, and a sharded run no copy of it."""
        if isinstance(self._optimizer, NetworkLoop):
            objective: Any = self._prepared.objective
            start = None if self._prepared.stream is not None or self._sharded else objective.parameters.found
            with self._off_the_clock("monitoring"):
                for message in self._optimizer.doubts(start, solution):
                    self._channel.send(Notice(message))

    def _finished(self, stop: Stop, scores: Scores, weights: dict[str, Tensor]) -> Finished:
        tally, weights = self.tally, self._checkpoints.new_to_driver(weights)
        counts = tally.iterations, self._oracle.work, tally.seconds, tally.other_seconds
        path = (
            self._optimizer.findings(self._prepared.objective.weights)
            if isinstance(self._optimizer, Path)
            else None
        )
        finished = Finished(
            stop, scores, weights, *counts, tally.collectives, tally.bytes, self._pass_rows(), path=path
        )
        return replace(finished, estimated=self._oracle.estimated)

    def _iterate(self) -> tuple[Stop | None, Scores | None]:
        tally, before = self.tally, self._oracle.work.gradient_rows
        with self._on_the_clock(), self._undone_on_error(), self._mode():
            outcome = self._optimizer.step()
        if isinstance(outcome, Stop):
            if outcome.reason == "diverged" and before == 0:
                raise InputError(
                    "The loss is not finite at the starting point. Check the model and the data."
                )
            is_sampled = isinstance(self._optimizer, NetworkLoop) and self._optimizer.is_sampled
            is_empty = outcome.reason == "stalled" and is_sampled
            if (outcome.reason == "diverged" or is_empty) and self._skips(outcome):
                return self._exhausted() or self._requested(), None
            tally.settled = (outcome.reason, outcome.message, self._settings.tol)
            return outcome, None
        if isinstance(outcome, Notice):
            self._channel.send(outcome)
        if not isinstance(outcome, Iteration):
            return self._exhausted() or self._requested(), None

        tally.iterations += 1
        self._skipped = 0
        stop = self._exhausted()
        due = stop is not None or self._monitor.is_due(
            before, tally.seconds, tally.other_seconds["monitoring"], self._pass_rows()
        )
        try:
            scores = self._scores(None) if due and not self._is_hurried() else None
        except Exception:
            # The step is complete and will be in the checkpoint, so the history needs its record.
            if self._shards.can_be_saved:
                self._channel.send(self._record(outcome, None))
            raise
        if scores is not None:
            self._scored(scores)
        self._channel.send(self._record(outcome, scores))
        if self._job.synchronous:
            self._channel.wait()
        return stop or self._out_of_patience() or self._requested(), scores

    def _skips(self, stop: Stop) -> bool:
        """Whether to go on after a sample whose gradient is 0 or not finite. No step was made from it."""
        # A method without a trust region stops: its step size is a likelier cause than the sample.
        if not self._guarded or self._prepared.problem.linear or self._skipped == _SKIPPED_SAMPLES:
            return False
        self._skipped += 1
        if not self._warned:
            self._warned = True
            self._channel.send(
                Notice(f"A sample was skipped: {stop.message}. Later ones are skipped without a warning.")
            )
        if self._skipped == _SKIPPED_BEFORE_ROLLBACK and stop.reason == "diverged":
            self._optimizer.retreat()
        return True

    def _scored(self, scores: Scores) -> None:
        """Keep the best weights, and let the callbacks see those that were scored."""
        job, objective = self._job, self._prepared.objective
        if self._settings.patience is not None:
            self._best.see(scores, self._optimizer.solution(), objective.state(), self.tally.iterations)
            if self._sharded and not self._best.waited:
                self._sharded.remember()
        if job.synchronous and job.model.module is not None and job.trains_copy:
            if self._sharded:
                self._send_sharded(Scored, frozen=False)
            weights = objective.weights(self._optimizer.solution())
            frozen = {name for name, p in job.model.module.named_parameters() if not p.requires_grad}
            self._channel.send(Scored({name: value for name, value in weights.items() if name not in frozen}))

    def _out_of_patience(self) -> Stop | None:
        return self._best.verdict(self._settings.patience)

    def _best_or(self, solution: Tensor, scores: Scores) -> tuple[Tensor, Scores]:
        """With ``patience``, the weights with the lowest test loss, however the run ended."""
        best = self._best
        if self._settings.patience is None or best.x is None:
            return solution, scores
        if scores.test_loss is not None and scores.test_loss <= best.scores["test_loss"]:
            return solution, scores
        self._prepared.objective.restore(best.objective)
        if self._sharded:
            self._sharded.recall(checkpoint.encode(best.objective, self._group.device))
        return best.x, Scores(**best.scores)

    def _settled(self) -> Stop | None:
        if self.tally.settled is not None and self.tally.settled[2] == self._settings.tol:
            return Stop(*self.tally.settled[:2])
        self.tally.settled = None
        return None

    def _exhausted(self) -> Stop | None:
        used, tally, stream = self._oracle.work.gradient_rows, self.tally, self._prepared.stream
        stop = exhausted(self._settings, self._pass_rows(), used, tally.iterations, tally.seconds)
        if stop is None and stream is not None and stream.used_up:
            return Stop("data-exhausted", f"the stream ended after {used:,} rows, and cannot be read again")
        return stop

    def _pass_rows(self) -> int | None:
        stream = self._prepared.stream
        return self._oracle.rows if stream is None else stream.length

    def _requested(self) -> Stop | None:
        if (request := self._channel.stop_request()) is None:
            return None
        if request == CALLBACK:
            return Stop(CALLBACK, f"a callback asked to stop at iteration {self.tally.iterations}")
        return Stop("interrupted", f"{request} arrived at iteration {self.tally.iterations}")

    def _record(self, iteration: Iteration, scores: Scores | None) -> Record:
        tally, work, rows = self.tally, self._oracle.work, self._pass_rows()
        return Record(
            iteration=tally.iterations,
            passes=work.gradient_rows / rows if rows else None,
            gradient_rows=work.gradient_rows,
            loss_rows=work.loss_rows,
            curvature_rows=work.curvature_rows,
            seconds=tally.seconds,
            collectives=tally.collectives,
            bytes=tally.bytes,
            **vars(iteration),
            **(vars(scores) if scores else {}),
        )

    def _scores(self, x: Tensor | None) -> Scores:
        """At ``x``, or else at the present solution."""
        with self._off_the_clock("monitoring"):
            x = self._optimizer.solution() if x is None else x
            return self._monitor.scores(x, not self._defers_train_scores)

    def _save(self, last: bool = False) -> None:
        if self._job.durable:
            with self._off_the_clock("checkpoints"):
                progress = {"optimizer": self._optimizer.state(), "best": self._best.state()}
                progress |= {"work": asdict(self._oracle.work), "tally": asdict(self.tally)}
                self._checkpoints.save(progress, last)

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """If the user's code raises, roll back the step, so that a resumed run trains on its rows again."""
        if not self._job.durable or isinstance(self._optimizer, Path):
            yield
            return
        state, work = self._optimizer.state(), replace(self._oracle.work)
        try:
            yield
        except Exception:
            if self._shards.can_be_saved:
                self._optimizer.restore(state)
                self._oracle.work = work
            raise

    @contextmanager
    def _on_the_clock(self) -> Iterator[None]:
        group, tally = self._group, self.tally
        started, collectives, sent = time.perf_counter(), group.collectives, group.bytes
        yield
        tally.seconds += time.perf_counter() - started
        tally.collectives += group.collectives - collectives
        tally.bytes += group.bytes - sent

    @contextmanager
    def _off_the_clock(self, kind: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.tally.other_seconds[kind] += time.perf_counter() - started
