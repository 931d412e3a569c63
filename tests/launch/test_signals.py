import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from dist_strme.errors import InputError
from dist_strme.launch.signals import stop_on_signals
from tests.launch import problem


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_the_first_signal_asks_and_the_second_interrupts(number):
    before = signal.getsignal(number)
    with stop_on_signals() as stop:
        assert stop.name is None
        signal.raise_signal(number)
        assert stop.name == number.name
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(number)
    assert signal.getsignal(number) is before


def test_other_threads_leave_the_handlers_alone():
    def handler_inside():
        with stop_on_signals():
            return signal.getsignal(signal.SIGINT)

    with ThreadPoolExecutor() as pool:
        assert pool.submit(handler_inside).result() is signal.getsignal(signal.SIGINT)


def test_a_schedulers_repeated_signal_does_not_cost_the_checkpoint(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with stop_on_signals() as stop:
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGTERM):
            signal.raise_signal(number)
        assert stop.name == "SIGUSR1"
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_a_requeued_job_goes_on_with_its_own_run_and_no_other(tmp_path, monkeypatch):
    run, seen = tmp_path / "run", []

    def preempt(record):
        seen.append(record.iteration)
        if len(seen) == 5:
            signal.raise_signal(signal.SIGUSR1)

    def assert_refused(**settings):
        with pytest.raises(InputError, match="already holds a run"):
            problem.fit(out=run, **settings)

    with pytest.raises(KeyboardInterrupt, match="SIGUSR1"):
        problem.fit(out=run, callbacks=preempt)
    assert_refused()
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert_refused(l2=0.5)
    result = problem.fit(out=run, callbacks=preempt)
    assert seen == list(range(1, problem.ITERATIONS + 1))
    problem.assert_same_run(result, problem.in_one_process(), tolerance=0)

    assert_refused()
    # The script of a requeued job passes through the fits that it had finished.
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    problem.assert_same_run(problem.fit(out=run, callbacks=preempt), result, tolerance=0)
    assert len(seen) == problem.ITERATIONS
