"""What must hold after every event in the model world. It is judged by the model's truth, not by the daemon's view."""

import itertools
import math
from collections import defaultdict

from orchestrator.control.connections.loops import looping
from orchestrator.control.state.ledger import UNDER_WAY
from orchestrator.observe.snapshot import Role
from tests.simulation.model.topics import matches

TOPICS = ("a/1", "a/2", "b/1", "b/2", "c")
OURS = "bridgewright:"
CHANGES = ("file_written", "file_removed", "reload", "relay_started", "relay_ended")
_MEETING_SECONDS = 3  # for two daemons to connect to a broker that both can reach, and to see each other
_NEWS_SECONDS = 0.6  # for a broker's report to reach the daemon, and for reloads that have begun to end
_SILENCE_SECONDS = 14  # for a keepalive to show a silent link


class InvariantError(AssertionError):
    pass


def require(condition, invariant, detail):
    if not condition:
        raise InvariantError(f"{invariant}: {detail}")


def hops_from(bridges, topic):
    hops = defaultdict(list)
    for bridge in bridges:
        for source, target, filters in (
            (bridge.owner, bridge.peer, bridge.outgoing),
            (bridge.peer, bridge.owner, bridge.incoming),
        ):
            if any(matches(topic_filter, topic) for topic_filter in filters):
                hops[source].append((bridge.name, source, target))
    return hops


def find_loop(bridges, topic):
    """The names of the bridges around which the topic would circle, whether or not they are connected just now."""
    hops = hops_from(bridges, topic)

    def follow(path):
        for hop in hops[path[-1][2]]:
            if hop[0] != path[-1][0] and (found := path if hop in path else follow([*path, hop])):
                return found
        return None

    starts = [hop for leaving in list(hops.values()) for hop in leaving]
    return [hop[0] for hop in next(filter(None, (follow([hop]) for hop in starts)), ())]


class Invariants:
    def __init__(self, site):
        self._site, self._world = site, site.world
        self._world.hooks.append(self._on_event)
        self.disturbed_at = 0.0  # when the scenario last did something that the daemon has yet to notice
        self.retained = set()  # the topics and payloads that clients have retained
        self.released_at = {}  # when each host's driver last stopped hanging
        self.barred = {}  # by broker, the filter that residency keeps from crossing its links
        self._dials = set()  # owner and peer of each connection that was ever planned
        self._named = set()  # the addresses in any fleet file so far
        self._down_since, self._connected_at = {}, {}
        self._changed_at = defaultdict(float)  # by link, or by broker
        self._at_rest_when_paused = set()  # machines

    def note_pause(self, machine):
        """A change that is under way is finished, and a loop is cut. Otherwise nothing may change from now on."""
        now = machine.daemon.situation() if machine.is_busy and machine.daemon else None
        if now and machine.disk.paused and not now.ledger.having(*UNDER_WAY) and now.attempts.changing_since() is None:
            self._at_rest_when_paused.add(machine.process)
        else:
            self._at_rest_when_paused.discard(machine.process)

    def check_claims(self):
        """A daemon that says "converged", and has had time to see all that happened, must be right."""
        if self._world.loop.now < self.disturbed_at + _SILENCE_SECONDS:
            return
        for machine in self._site.daemons():
            if machine.command == "run" and _is_awake(machine) and machine.daemon.converged:
                self._check_as_planned(machine, "converged")

    def check_locality(self, devices):
        """In a settled fleet, local bridges alone bring a subscriber what its data center publishes.

        Where they do not, the plan must say so, and the fleet file must give it cause.
        """
        site = self._site
        center = {site.host_of(name): entry["datacenter"] for name, entry in site.entries.items()}
        notices = [notice for m in site.daemons() if m.daemon.plans.plan for notice in m.daemon.plans.plan.notices]
        is_restricted = site.settings.get("never_link") or not all(e["inbound"] for e in site.entries.values())
        for topic, source in itertools.product(TOPICS, center):
            hops, reached, here = hops_from(site.bridges(), topic), [source], center[source]
            for each in reached:
                reached += {hop[2] for hop in hops[each] if center[hop[2]] == here} - set(reached)
            missed = {
                device.host.name for device in devices if device.wants(topic) and center[device.host.name] == here
            }
            is_named = any(
                notice.code == "leaves-datacenter" and f" leaves {here} " in notice.message for notice in notices
            )
            require(missed <= set(reached) or (is_named and is_restricted), "local", f"{topic} from {source}")

    def may_pass(self, topic, source, target):
        is_barred = any(matches(self.barred[end], topic) for end in (source, target) if end in self.barred)
        return source == target or not is_barred

    def check_residency(self):
        entered = sorted(each for each in self._world.crossed if not self.may_pass(each[1], None, each[0]))
        require(not entered, "residency", entered)

    def check_retained(self, devices, newest):
        """In a settled, routed fleet, a topic's subscribers all find one value. `newest` has those that are known."""
        for topic in TOPICS:
            hosts = [
                device.host
                for device in devices
                if device.wants(topic) and self.may_pass(topic, None, device.host.name)
            ]
            held = {host.name: getattr(host.broker.retained.get(topic), "payload", b"") for host in hosts}
            values = {*held.values(), *([newest[topic]] if topic in newest else [])}
            require(len(values) <= 1, "retained", f"{topic} is {held}, and the newest is {newest.get(topic)}")

    def _on_event(self, event):
        if check := getattr(self, f"_on_{event.kind}", None):
            check(event)
        if event.kind in CHANGES and event.process:
            self._check_change(event)

    # No loop, ever.

    def _on_bridge_loaded(self, event):
        # A reload that adds one bridge and removes another does both at one moment.
        self._down_since[event.name] = event.time
        self._world.loop.after(0, self._check_no_loop)

    _on_relay_started = _on_bridge_loaded

    def _check_no_loop(self):
        """The plugin's routes may form circles. Whether a message goes round in one is seen by sending some."""
        bridges = [bridge for bridge in self._world.bridges() if not bridge.routed]
        for topic in TOPICS:
            require(not (loop := find_loop(bridges, topic)), "no loop", f"{topic} would circle through {loop}")

    def _on_loop(self, event):
        require(False, "no loop", f"{event.topic} went round")

    # We publish only on our own topics, except to restore a retained value.

    def _on_publish(self, event):
        is_own = event.topic.startswith(("$bridgewright/", f"$SYS/broker/connection/{OURS}"))
        restores = event.retain and (event.topic, event.payload) in self.retained
        require(is_own or restores, "own topics", event)

    # Say only what was seen.

    def _on_command_succeeded(self, event):
        machine = self._site.machines[event.node]
        if event.command == "teardown":
            watched = {self._world.network.nodes[broker.address] for broker in machine.daemon.fleet.brokers.values()}
            left = [bridge.name for bridge in self._site.bridges() if bridge.owner in watched]
            left += [name for name in watched if any("bridgewright.conf" in p for p in self._world.hosts[name].files)]
            require(not left, "say only what was seen", f"teardown left {left}")
        else:
            began = machine.process.began
            unseen = [n for n in machine.daemon.plans.wanted.connections if not self._was_connected_since(n, began)]
            wanted = machine.daemon.plans.wanted.connections
            require(not [n for n in unseen if wanted[n].filters], "say only what was seen", f"apply missed {unseen}")

    def _was_connected_since(self, name, moment):
        return name in self._connected_at and self._down_since.get(name, moment) >= moment

    def _check_as_planned(self, machine, claim):
        observed, wanted = machine.daemon.situation().observed, machine.daemon.plans.wanted.connections
        running = {bridge.name: bridge for bridge in self._site.bridges()}
        emptying = {each.name for each in machine.daemon.situation().ledger.stranded}
        for name, each in running.items():
            in_reach = observed.broker(self._site.name_of(self._world.hosts[each.owner])).connected
            is_due = name in wanted or name in emptying
            require(is_due or not in_reach, "say only what was seen", f"{claim}, but {name} runs")
        for name, each in wanted.items():
            works = name in running and running[name].connected
            is_spare = observed.is_routed_around(each) and not each.filters
            require(works or is_spare, "say only what was seen", f"{claim}, but {name} is down")

    # Credentials go only to the ends of a planned connection, and the daemon dials only what the fleet file names.

    def _on_planned(self, event):
        self._dials.update((owner[0], peer[0]) for owner, peer in event.dials)  # a new name begins with the old

    def _on_credentials_sent(self, event):
        is_due = event.broker == event.node or (event.node, event.broker[0]) in self._dials
        is_barred = sorted([event.node, event.broker]) in self._site.settings.get("never_link", [])
        require(is_due and not is_barred, "credentials", event)

    def _on_watched(self, event):
        self._named.update(entry["address"] for entry in self._site.entries.values())
        require(str(event.address) in self._named, "dials", event)

    # Do no harm.

    def _on_crash(self, event):
        require(False, "no crash", event)

    def _on_link(self, event):
        self._changed_at[frozenset([event.node, event.other])] = event.time

    def _on_resumed(self, event):
        """A daemon that was stopped has yet to see what has happened, and what it had decided on still goes ahead."""
        self.disturbed_at = event.time
        for name in self._world.hosts:
            self._changed_at[frozenset([event.node, name])] = self.released_at[name] = event.time

    def _on_broker_started(self, event):
        self._changed_at[event.node] = event.time

    def _on_bridge_connected(self, event):
        self._connected_at[event.name] = event.time
        self._down_since.pop(event.name, None)

    def _on_bridge_disconnected(self, event):
        self._down_since.setdefault(event.name, event.time)

    def _on_reload(self, event):
        """Mosquitto 2.1 drops the queue of each of its bridges that is down."""
        machine = self._machine_of(event.process)
        if not machine or machine.command == "teardown" or self._world.hosts[event.node].version != "2.1":
            return
        if event.time < self.released_at.get(event.node, -1) + _NEWS_SECONDS:
            return  # a signal that hung in the driver cannot be taken back
        now = machine.daemon.situation()
        for connection in now.ledger.having("live", "leaving"):
            was_connected = self._connected_at.get(connection.name, -1) >= self._changed_at[event.node]
            is_down = was_connected and self._down_since.get(connection.name, event.time) < event.time - _NEWS_SECONDS
            is_loaded = any(connection.name == other.name for other in self._world.bridges())
            if connection.owner[0] == event.node and connection.queues_on_owner and is_down and is_loaded:
                is_given_up = (
                    now.observed.is_routed_around(connection) or not now.is_confirmed(connection) or looping(now)
                )
                require(is_given_up, "queues", f"{event} while {connection.name} is down")

    def _check_change(self, event):
        machine = self._machine_of(event.process)
        require(machine, "read-only", event)
        is_paused = event.process in self._at_rest_when_paused and machine.disk.paused
        require(not is_paused or machine.daemon.progress.standing.loops, "pause", event)
        for other in self._site.daemons():
            if other is not machine and _acts(other) and _acts(machine):
                require(not self._have_met(machine, other), "one daemon", f"{event} while {other.name} acts")

    def _machine_of(self, process):
        return next(
            (machine for machine in self._site.machines.values() if process and machine.process is process), None
        )

    def _have_met(self, *machines):
        world, now = self._world, self._world.loop.now

        def has_reached(machine, name):
            link_changed_at = self._changed_at.get(frozenset([machine.name, name]), -math.inf)
            since = max(link_changed_at + _SILENCE_SECONDS, self._changed_at[name], machine.process.began)
            is_listed = name in machine.daemon.fleet.brokers
            return is_listed and world.network.is_up(machine.name, name) and now > since + _MEETING_SECONDS

        return any(host.running and all(has_reached(m, name) for m in machines) for name, host in world.hosts.items())


def _is_awake(machine):
    return not machine.is_ending and machine.process.held is None


def _acts(machine):
    return _is_awake(machine) and machine.daemon.situation().observed.role is Role.ACTIVE
