"""TCP between named nodes. A packet is the name of a method of the other end's handler, and its arguments."""

from collections import deque

LOOPBACK_SECONDS = 0.0001
UP, CUT, SILENT = "up", "cut", "silent"


class Link:
    def __init__(self, latency):
        self.latency, self.state = latency, UP
        self.faults = 0  # tells one silence from the next
        self.sockets = {}


class Socket:
    """One end of a connection. Its handler has `on_closed()`, `on_timeout()`, and a method for each packet."""

    def __init__(self, loop, link, handler):
        self._loop, self._link, self.handler = loop, link, handler
        self.peer = self.address = None
        self.is_open = True
        self._inbox = deque()
        self._last_arrival = self._last_heard = loop.now
        self._keepalive = self._patience = 0
        self._hold = None  # tells one stop of its process from the next
        link.sockets[self] = None

    def send(self, name, *args):
        peer = self.peer
        if self.is_open and peer.is_open:
            arrival = self._loop.now + self._link.latency
            if arrival > peer._last_arrival or not peer._inbox:
                peer._last_arrival = arrival
                self._loop.at(arrival, peer._read)
            peer._inbox.append((peer._last_arrival, name, args))

    def close(self):
        """What was sent before still arrives."""
        self.send("on_closed")
        self._shut()

    def keep_alive(self, keepalive, periods):
        """Has a silence noticed once nothing has been heard for that many periods of the keepalive."""
        self._keepalive, self._patience = keepalive, keepalive * periods
        if self._link.state is SILENT:
            self._fall_silent()

    def hold(self):
        """Its process has stopped, and so reads nothing and sends no pings."""
        self._hold = hold = object()
        if (peer := self.peer).is_open and peer._keepalive:
            self._loop.at(peer._gives_up_at(), lambda: self._hold is hold and peer._give_up())

    def release(self):
        self._hold = None
        self._loop.at(self._loop.now, self._read)

    def _shut(self):
        self.is_open = False
        self._inbox.clear()
        self._link.sockets.pop(self, None)

    def _read(self):
        inbox, now = self._inbox, self._loop.now
        while inbox and inbox[0][0] <= now and self._link.state is not SILENT and not self._hold:
            _, name, args = inbox.popleft()
            self._last_heard = now
            if name == "on_closed":
                self._shut()
            getattr(self.handler, name)(*args)

    def _reset(self):
        self._inbox.clear()
        self._inbox.append((self._loop.now, "on_closed", ()))
        self._loop.at(self._loop.now, self._read)

    def _fall_silent(self):
        if self._keepalive:
            self._loop.at(self._gives_up_at(), self._time_out, self._link.faults)

    def _gives_up_at(self):
        """Pings are not sent, for they would be most of a run. The time of the last one is worked out instead."""
        now = self._loop.now
        return now - (now - self._last_heard) % self._keepalive + self._patience

    def _time_out(self, fault):
        if self._link.faults == fault:
            self._give_up()

    def _give_up(self):
        if self.is_open:
            self.close()
            self.handler.on_timeout()

    def _resume(self):
        if self._inbox:
            self._last_arrival = max(self._last_arrival, self._loop.now + self._link.latency)
            self._loop.at(self._last_arrival, self._read)


class _Handshake:
    """The listening side, until a broker has accepted the connection."""

    def __init__(self, listeners, address):
        self._listeners, self._address, self.socket = listeners, address, None

    def on_syn(self):
        if accept := self._listeners.get(self._address):
            self.socket.handler = accept(self.socket)
            self.socket.send("on_open")
        else:
            self.socket.close()

    def on_closed(self):
        pass


class Network:
    def __init__(self, loop, rng, latency=(0.001, 0.02)):
        """Each pair of nodes gets a one-way latency in this range of seconds."""
        self._loop, self._rng, self._latency = loop, rng, latency
        self._links, self._ips = {}, {}
        self._port = 32768
        self.nodes = {}  # by (host, port)
        self.listeners = {}  # by (host, port): takes a new socket, and returns its handler
        self.on_change = []  # called with both nodes and the link's new state

    def ip(self, node):
        number = self._ips.setdefault(node, len(self._ips) + 1)
        return f"10.0.{number // 256}.{number % 256}"

    def link(self, a, b):
        ends = (a, b) if a < b else (b, a)
        if ends not in self._links:
            self._links[ends] = Link(LOOPBACK_SECONDS if a == b else self._rng.uniform(*self._latency))
        return self._links[ends]

    def is_up(self, a, b):
        return self.link(a, b).state is UP

    def dial(self, node, address, handler):
        """The handler gets `on_open()`, or `on_closed()` if the connection is refused."""
        link = self.link(node, self.nodes.get(address, node))
        handshake = _Handshake(self.listeners, address)
        near, far = Socket(self._loop, link, handler), Socket(self._loop, link, handshake)
        near.peer, far.peer, handshake.socket = far, near, far
        self._port += 1
        far.address = f"{self.ip(node)}:{self._port}"
        if link.state is CUT:
            far._shut()
            # Not at once: a client that dials again without a pause must not stop the clock.
            near._inbox.append((self._loop.now + link.latency, "on_closed", ()))
            near._resume()
        else:
            near.send("on_syn")
        return near

    def set_latency(self, a, b, seconds):
        """One way. Packets on a connection never overtake those that were sent while it was slower."""
        self.link(a, b).latency = max(seconds, LOOPBACK_SECONDS)

    def cut(self, a, b):
        """Connections are reset, and new ones refused."""
        for socket in self._change(a, b, CUT):
            socket._reset()
            socket.peer = _NOBODY

    def silence(self, a, b):
        """Nothing passes, not even a close. What is sent meanwhile arrives after `heal`, as TCP sends it again."""
        for socket in self._change(a, b, SILENT):
            socket._fall_silent()

    def heal(self, a, b):
        for socket in self._change(a, b, UP):
            socket._resume()

    def _change(self, a, b, state):
        link = self.link(a, b)
        if link.state is state or a == b:
            return []
        link.state, link.faults = state, link.faults + 1
        for callback in self.on_change:
            callback(a, b, state)
        return list(link.sockets)


class _Nobody:
    is_open = False


_NOBODY = _Nobody()
