import asyncio
import json

from cellgauge.config.settings import ChannelSettings
from cellgauge.drivers.samples import Rejected, Sample
from cellgauge.service import reader
from cellgauge.service.channel import Channel
from cellgauge.service.mqtt.outbox import Message, Outbox
from cellgauge.service.mqtt.topics import ChannelTopics

SETTINGS = ChannelSettings.model_validate(
    {"cell": {"chemistry": "nmc", "capacity_ah": 3}, "source": {"driver": "simulator"}}
)
SAMPLES = [Sample(float(k), 0.0, 3.8) for k in range(400)]


class Burst:
    def __init__(self, items, can_wait=False):
        self._batches, self.can_wait = iter([items]), can_wait

    def open(self):
        pass

    def read(self, timeout_s):
        return next(self._batches, None)

    def close(self):
        pass


async def published(source, outbox):
    channel = Channel(SETTINGS, source, ChannelTopics(outbox, "n", "a"))
    await channel.open()
    await channel.run()
    return await outbox.take(len(outbox))


def payloads(messages, level):
    return [json.loads(m.payload) for m in messages if m.topic == f"cellgauge/n/a/{level}"]


async def test_a_flood_is_counted_in_full_but_not_spelt_out():
    messages = await published(Burst([Rejected("garbled", "x")] * 5000), Outbox())
    events = payloads(messages, "event")
    assert len(events) < 50
    assert events[-1]["dropped"] == {"garbled": 5000}


async def test_a_full_sample_queue_is_counted(monkeypatch):
    monkeypatch.setattr(reader, "QUEUE_ITEMS", 100)
    messages = await published(Burst(SAMPLES), Outbox())
    assert len(payloads(messages, "state")) == 100
    assert payloads(messages, "health")[-1]["dropped"] == {"queue_full": 300}
    assert "overflow" in [event["kind"] for event in payloads(messages, "event")]


async def test_a_full_outbox_keeps_the_newest_and_counts_the_rest():
    messages = await published(Burst(SAMPLES), Outbox(capacity=50))
    assert len(messages) == 50
    assert payloads(messages, "state")[-1]["seq"] == 400
    assert payloads(messages, "health")[-1]["dropped"]["unsent"] > 350


async def test_a_log_waits_for_a_slow_broker():
    outbox, messages = Outbox(capacity=250), []
    task = asyncio.create_task(published(Burst(SAMPLES, can_wait=True), outbox))
    while not task.done():
        await asyncio.sleep(0.2)
        messages += await outbox.take(100) if outbox.is_backed_up() else []
    assert [state["seq"] for state in payloads(messages + task.result(), "state")] == [
        *range(1, 401)
    ]


async def test_retained_messages_are_repeated_but_never_after_newer_ones():
    outbox = Outbox()
    outbox.put(Message("x", "old", True, "a"))
    outbox.put(Message("y", "only", True, "a"))
    await outbox.take(2)
    outbox.put(Message("x", "new", True, "a"))
    outbox.repeat_retained()
    assert [message.payload for message in await outbox.take(9)] == ["only", "new"]
