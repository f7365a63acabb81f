"""Finds where the retained values of two brokers differ, by asking their plugins. Few differences cost few bytes."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection, Iterable, Sequence

from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError, Session
from bridges.plugin import survey
from bridges.plugin.survey import SURVEY_TOPIC, SURVEYOR_IDS, Deleted, Version
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import Signal, all_of, in_turns

_VALUES_A_BUCKET = 8  # so that the sums cost a byte for each value
_VALUES_AN_ANSWER, _ANSWERS_AT_ONCE = 2_000, 8
_ANSWER_SECONDS = 1


class TooManyError(Exception):
    """For the plugin to note them all."""


class Surveyor:
    session: Session

    def __init__(self) -> None:
        self.count, self._sum = 0, 0
        self._answers: list[bytes] = []
        self._news = Signal()

    def on_message(self, message: Message) -> None:
        if message.topic == SURVEY_TOPIC:
            self._answers.append(message.payload)
            self._news.notify()

    async def take(self, filters: Collection[str]) -> None:
        """All answers are about this moment."""
        await self.session.subscribe(*filters, qos=0, as_published=False)
        self.count, (self._sum,) = await self._sums(1)

    async def differences(self, other: "Surveyor", room: int) -> list[dict[str, Version]]:
        """The values of each, but for most of those that are the same. `room` is for a question."""
        if (self.count, self._sum) == (other.count, other._sum):
            return [{}, {}]
        most = min(min(self.count, other.count) // _VALUES_A_BUCKET, survey.MOST_BUCKETS)
        buckets = 8 * max(1, min(most // 8, room - survey.QUESTION.size))
        (_, ours), (_, theirs) = await all_of(end._sums(buckets) for end in (self, other))
        differing = [bucket for bucket in range(buckets) if ours[bucket] != theirs[bucket]]
        return await all_of(end._list(differing, buckets) for end in (self, other))

    async def perhaps_deleted(self, topics: Sequence[str]) -> Sequence[str]:
        """Rules out those that the plugin knows no deletion of, unless that costs more than to ask about them."""
        (answer,) = await self._ask([survey.deleted_question(most := 4 * len(topics))])
        if len((deleted := Deleted.read(answer)).hashes) in (0, most):
            return topics if deleted.hashes else []
        hashes, found = set(deleted.hashes), list[str]()
        async for some in in_turns(topics):
            found += (topic for topic in some if deleted.hash_of(topic) in hashes)
        return found

    async def _sums(self, buckets: int) -> tuple[int, list[int]]:
        (answer,) = await self._ask([survey.sums_question(buckets)])
        return survey.read_sums(answer)

    async def _list(self, wanted: Collection[int], buckets: int) -> dict[str, Version]:
        found, step = dict[str, Version](), _VALUES_AN_ANSWER * buckets // max(1, len(wanted))
        async for starts in in_turns(range(0, self.count, step), _ANSWERS_AT_ONCE):
            questions = (survey.list_question(start, start + step, wanted, buckets) for start in starts)
            for answer in await self._ask(questions):
                found.update(survey.read_list(answer))
                await asyncio.sleep(0)
        return found

    async def _ask(self, questions: Iterable[bytes]) -> list[bytes]:
        self._answers = answers = list[bytes]()
        asked = await all_of(self.session.publish(SURVEY_TOPIC, question) for question in questions)
        if not await self._news.until(lambda: len(answers) == len(asked), _ANSWER_SECONDS):
            await self.session.ping()  # which waits for as long as they are arriving
        kinds = {answer[:1] for answer in answers}
        if survey.TOO_MANY in kinds:
            raise TooManyError
        if len(answers) != len(asked) or kinds != {survey.ANSWERED}:
            raise MqttError("a plugin cannot tell just now which values are retained")
        return [answer[1:] for answer in answers]


@contextlib.asynccontextmanager
async def surveying(monitor: BrokerMonitor) -> AsyncIterator[Surveyor]:
    surveyor = Surveyor()
    async with monitor.connect(SURVEYOR_IDS + monitor.token(), surveyor.on_message) as surveyor.session:
        yield surveyor
