import pickle
from concurrent.futures import ThreadPoolExecutor

from dist_strme.launch.ray import worker
from dist_strme.launch.ray.worker import Outbox
from tests.launch.scripted import PATIENCE


def fetched(box, stop=None, seconds=PATIENCE):
    return [pickle.loads(event) for event in box.fetch(stop, seconds)[0]]


def test_events_keep_their_order_and_their_value_when_sent():
    box, value = Outbox(), [1]
    box.send(value)
    value.append(2)
    box.send(value)
    assert fetched(box, seconds=0) == [[1], [1, 2]]
    box.close()
    assert box.fetch(None, PATIENCE) == ([], True)


def test_wait_returns_with_the_drivers_answer_to_the_last_event():
    box = Outbox()

    def program():
        box.send("record")
        box.wait()
        return box.stop_request()

    with ThreadPoolExecutor() as pool:
        seen = pool.submit(program)
        assert fetched(box) == ["record"]
        assert not seen.done()
        fetched(box, "callback", seconds=0)
        assert seen.result(PATIENCE) == "callback"


def test_a_full_outbox_holds_the_program_back(monkeypatch):
    monkeypatch.setattr(worker, "OUTBOX_BYTES", 1500)
    box = Outbox()
    with ThreadPoolExecutor() as pool:
        pool.submit(lambda: [*(box.send(bytes([k]) * 1000) for k in range(5)), box.close()])
        assert [[event[0] for event in fetched(box)] for _ in range(3)] == [[0, 1], [2, 3], [4]]
