"""What one broker reports of bridges, on `$SYS/broker/connection/+/state` and in its log."""

from bridges.connection import NAME, RELAY_NEAR_SUFFIX
from bridges.mosquitto import loglines
from orchestrator.observe.broker.stranded import Note, read_note

_MOST_NAMES = 10_000  # any client can publish a state


class BridgeStates:
    def __init__(self) -> None:
        self.up: dict[str, bool] = {}  # our connections, by name; a relay is up only if both of its bridges are
        self.relays: dict[str, bool] = {}  # the bridge from each relay to this broker, its owner
        self.unmanaged: dict[str, bool] = {}  # other people's bridges, by client id
        self.reconnects: dict[str, int] = {}  # how often each of ours has reported coming up
        self.stranded: dict[str, Note] = {}
        self._reported: dict[str, bool] = {}
        self.timed_out: set[str] = set()  # went down after a long silence
        self.oversize: set[str] = set()  # were last cut off for a packet over this broker's limit
        self.lookups: dict[str, loglines.Lookup] = {}  # DNS lookups that are not known to be over, by bridge
        self.logged_reloads = 0

    def on_state(self, client: str, payload: bytes) -> None:
        """An empty payload deletes the state."""
        name = client.removesuffix(RELAY_NEAR_SUFFIX)
        if not NAME.fullmatch(name):
            _put(self.unmanaged, client, payload)
            return
        _put(self._reported if client == name else self.relays, name, payload)
        if name in self._reported or name in self.relays:
            self.up[name] = self._reported.get(name, False) and self.relays.get(name, True)
            self.reconnects[name] = self.reconnects.get(name, 0) + (payload == b"1")
        else:
            self.reconnects.pop(name, None)
            self.up.pop(name, None)
            self.oversize.discard(name)
        if self.up.get(name) is not False:
            self.timed_out.discard(name)
            self.lookups.pop(name, None)  # in case the log line that ends it was dropped

    def is_known_down(self, client: str) -> bool:
        name = client.removesuffix(RELAY_NEAR_SUFFIX)
        return self.unmanaged.get(client, (self._reported if client == name else self.relays).get(name)) is False

    def on_note(self, name: str, payload: bytes) -> None:
        self.stranded.pop(name, None)
        if NAME.fullmatch(name) and len(self.stranded) < _MOST_NAMES and (note := read_note(payload)):
            self.stranded[name] = note

    def on_heard(self, name: str) -> None:
        """A message has crossed the connection, which says as much as its reports would."""
        if name in self.relays:
            self.relays[name] = True
        self.on_state(name, b"1")

    def on_event(self, event: loglines.Event) -> bool:
        """Returns whether the event is news of bridges. What each failed dial logs is none."""
        match event:
            case loglines.Reloaded():
                self.logged_reloads += 1
                self.lookups.clear()
                return True
            case loglines.Disconnected() if ours := {client for client in event.clients if client in self.up}:
                before = self.timed_out, self.oversize
                self.timed_out = self.timed_out | ours if event.timed_out else self.timed_out
                self.oversize = self.oversize | ours if event.oversize else self.oversize - ours
                return (self.timed_out, self.oversize) != before
            case loglines.Lookup(bridge=name, over=True):
                self.lookups.pop(name, None)
            case loglines.Lookup(bridge=name, over=False) if NAME.fullmatch(name):
                self.lookups[name] = event
        return False

    def on_disconnect(self) -> None:
        """The broker sends all states again when we are back."""
        for states in (
            self.up,
            self.relays,
            self.unmanaged,
            self._reported,
            self.reconnects,
            self.lookups,
            self.stranded,
        ):
            states.clear()


def _put(states: dict[str, bool], name: str, payload: bytes) -> None:
    if not payload:
        states.pop(name, None)
    elif name in states or len(states) < _MOST_NAMES:
        states[name] = payload == b"1"
