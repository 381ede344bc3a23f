import pytest

from geminet.daemon.inputs import journal
from geminet.daemon.inputs.journal import Journal, Note
from geminet.storage.folder import FileRecordStore

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


async def test_matrices_push_out_only_each_other_on_disk_too(tmp_path, monkeypatch):
    monkeypatch.setitem(journal.MOST_EVENTS, journal.Topic.TRAFFIC, 3)
    record_store = FileRecordStore(tmp_path / "history")
    written = Journal(record_store)
    written.record(Note("drain", "link a - b"), (1, 0))
    for revision in range(2, 12):
        written.record(Note("demands", "1 Gbit/s"), (revision, 0))
    await written.flush()
    monkeypatch.undo()
    await (read := Journal(record_store)).load()
    assert [event.revision for event in read.newest(99)] == [11, 10, 9, 1]


async def test_the_optimum_corrects_the_stopgaps_figure():
    events = Journal(None)
    events.note_plan((1, 0), 0.5)
    events.record(Note("links", "a - b down"), (2, 0))
    for version, mlu in [((2, 0), 1.3), ((2, 0), 0.7), ((3, 0), 0.9)]:
        events.note_plan(version, mlu)
    (event,) = events.newest(9)
    assert (event.mlu_before, event.mlu_after) == (0.5, 0.7)


@pytest.mark.parametrize(
    "flood",
    [
        Note("doubtful", "demands: traffic went from 8 to 1"),
        Note("held", "demands, as update 1"),
        Note("port", "port 1 of a down"),
        Note("links", "a - b down"),
    ],
)
async def test_no_flood_pushes_out_an_order(flood):
    events = Journal(None)
    for order in Note("mode", "frozen"), Note("links", "a - b drained"):
        events.record(order, (1, 0))
    for _ in range(max(journal.MOST_EVENTS.values()) + 1):
        events.record(flood, (2, 0))
    assert events.newest(1, before=4)[0].id == 2  # The flood's first has gone.
    assert [event.id for event in events.newest(9, topics=[journal.Topic.ORDERS])] == [2, 1]
