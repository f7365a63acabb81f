"""What one broker says of bridges."""

from collections import UserDict

from bridges.connection import NAME, RELAY_NEAR_SUFFIX
from bridges.mosquitto import loglines

_MOST_NAMES = 10_000  # any client can publish a state


class BridgeStates(UserDict[str, bool]):
    """Whether each of our connections is up."""

    def __init__(self) -> None:
        super().__init__()
        self.armed: set[str] = set()  # were there during a reload, and have not been down since
        self.timed_out: set[str] = set()  # went down after a long silence
        self.lookups: dict[str, loglines.Lookup] = {}  # by bridge, those that are not known to be over
        self._said: dict[str, bool] = {}
        self.reloads = 0  # ours count twice: when signalled, and when logged
        self.logged_reloads = 0
        self.news = self.foreign_news = 0

    def on_state(self, said_of: str, payload: bytes) -> None:
        name = said_of.removesuffix(RELAY_NEAR_SUFFIX)
        if not NAME.fullmatch(name):
            self.foreign_news += 1
            return
        self.news += 1
        if not payload:
            self._said.pop(said_of, None)
        elif said_of in self._said or len(self._said) < _MOST_NAMES:
            self._said[said_of] = payload == b"1"
        parts = [self._said.get(each) for each in (name, name + RELAY_NEAR_SUFFIX)]
        if parts == [None, None]:
            self.pop(name, None)
        else:
            self[name] = parts[0] is True and parts[1] is not False
        if not self.get(name):
            self.armed.discard(name)
        if self.get(name) is not False:
            self.timed_out.discard(name)
            self.lookups.pop(name, None)  # in case the line that says so was dropped

    def clear(self) -> None:
        self.news += 1
        self.data.clear()
        self._said.clear()
        self.lookups.clear()

    def on_event(self, event: loglines.Event) -> None:
        if isinstance(event, loglines.Reloaded):
            self.logged_reloads += 1
            self.lookups.clear()
            self.on_reload()
        elif isinstance(event, loglines.Lookup) and NAME.fullmatch(event.bridge):
            if event.over:
                self.lookups.pop(event.bridge, None)
            else:
                self.lookups[event.bridge] = event
        elif isinstance(event, loglines.Disconnected) and event.timed_out:
            self.timed_out.update(client for client in event.clients if client in self)

    def on_reload(self) -> None:
        self.reloads += 1
        self.armed.update(name for name, up in self.items() if up)
