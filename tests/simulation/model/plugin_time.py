"""The fleet's time as one plugin has it, after `bridges/plugin/c/base/clock.c` and `announcements.c`."""

_TELLS, _ASKS, _ANSWERS = range(3)
_TELLING_PERIOD, _LEAST_JUMP = 60_000_000, 10_000


class FleetTime:
    def __init__(self, broker, announce):
        self._broker, self._announce = broker, announce
        self._base, self._last, self._gained = self.wall() - self._steady(), 0, 0
        self._told = {}  # by link, its connection and the time when it was last told

    def wall(self):
        return self._steady() + round((1_800_000_000 + self._broker.world.clock_errors.get(self._broker.node, 0)) * 1e6)

    def read(self):
        self.hear(self.wall())
        self._last += 1
        return self._last

    def hear(self, time):
        jump = max(time - self._base - self._steady(), 0)
        self._base, self._gained = self._base + jump, self._gained + jump
        self._last = max(self._last, self._base + self._steady())
        if self._gained >= _LEAST_JUMP:
            self._gained = 0
            self._tell(_TELLS)

    def tell_if_due(self, session):
        channel, told_at = self._told.get(session.id, (None, 0))
        if channel is not session.channel or self.read() >= told_at + _TELLING_PERIOD:
            self._tell(_TELLS if channel is session.channel else _ASKS, session)
            self._told[session.id] = session.channel, self._last

    def on_announcement(self, payload, session):
        key, time = (int(word, 16) for word in payload.split())
        self.hear(time)
        if key == _ASKS:
            self._tell(_ANSWERS, session)

    def _steady(self):
        return round(self._broker.loop.now * 1e6)

    def _tell(self, key, session=None):
        self._announce(b"%016x %x" % (key, self.read()), int(key == _ASKS), session)
