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


def test_large_events_leave_a_few_at_a_time_while_the_program_goes_on(monkeypatch):
    monkeypatch.setattr(worker, "FETCH_BYTES", 1500)
    box = Outbox()
    for k in range(5):
        box.send(bytes([k]) * 1000)
    with ThreadPoolExecutor() as pool:
        room = pool.submit(box.make_room)
        assert [event[0] for event in fetched(box)] == [0, 1] and not room.done()
        box.close()
        assert box.fetch(None, PATIENCE)[1] is False
        room.result(PATIENCE)
    events, last = box.fetch(None, PATIENCE)
    assert (len(events), last) == (1, True)
