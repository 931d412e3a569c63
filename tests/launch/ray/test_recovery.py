"""Workers are killed and frozen in the middle of real training."""

import os
import signal

import pytest

import dist_strme
from dist_strme.errors import RunError
from tests.launch import problem
from tests.launch.scripted import assert_all_end

pytestmark = pytest.mark.usefixtures("local_ray")


def test_killed_and_frozen_workers_change_no_bit_of_the_result(tmp_path):
    faults = {5: (1, signal.SIGKILL), 11: (0, signal.SIGKILL), 17: (1, signal.SIGSTOP)}
    victims, seen = [], []

    def inject(record):
        seen.append(record.iteration)
        if record.iteration in faults:
            rank, number = faults.pop(record.iteration)
            victims.append(int((tmp_path / str(rank)).read_text()))
            os.kill(victims[-1], number)

    machines = {"workers": 2, "threads": 1}
    with pytest.warns(UserWarning) as warned:
        result = problem.fit(
            problem.Network(tmp_path),
            out=tmp_path / "run",
            callbacks=inject,
            checkpoint_every=0,
            timeout=3,
            **machines,
        )

    assert faults == {} and result.restarts == 3 and result.workers == 2
    assert [str(warning.message).partition(". Restart")[0] for warning in warned] == [
        f"Worker 1 (pid {victims[0]} on 127.0.0.1) died",
        f"Worker 0 (pid {victims[1]} on 127.0.0.1) died",
        f"Worker 1 (pid {victims[2]} on 127.0.0.1) did not answer for 3 s",
    ]
    # Rank 0 died between reporting an iteration and saving it, so that one was made twice.
    assert seen.count(11) == 2 and seen.count(1) == 1
    assert problem.iterations_on_disk(tmp_path / "run") == list(range(1, problem.ITERATIONS + 1))
    assert_all_end(victims)
    problem.assert_same_run(result, problem.fit(**machines), tolerance=0)
    problem.assert_same_run(result, problem.in_one_process(), tolerance=1e-9)


def test_an_exception_in_the_users_model_ends_the_run_and_leaves_its_checkpoint(tmp_path):
    class Breaks(problem.Network):
        def forward(self, rows):
            if (tmp_path / "break").exists():
                raise KeyError("the model's own")
            return super().forward(rows)

    def break_it(record):
        if record.iteration == 4:
            (tmp_path / "break").touch()

    with pytest.raises(RunError, match=r"Worker 0 raised KeyError: .the model's own"):
        problem.fit(Breaks(), out=tmp_path / "run", callbacks=break_it, checkpoint_every=0, workers=1)
    assert problem.iterations_on_disk(tmp_path / "run") == [1, 2, 3, 4]

    (tmp_path / "break").unlink()
    resumed = dist_strme.resume(tmp_path / "run", model=Breaks(), data=problem.data(), workers=None)
    problem.assert_same_run(resumed, problem.in_one_process(), tolerance=1e-9)
