"""All that a decision rests on, and what follows from it about each connection."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from bridges.connection import Connection, Mode
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.loops import beyond_our_control, possible_loops
from orchestrator.control.evidence.circles import Carried, Hop, Loop, passed_on
from orchestrator.control.evidence.orphans import RECONNECT_SECONDS, Orphan, find_orphans
from orchestrator.control.plugin.routes import Routes
from orchestrator.control.state.attempts import Attempts, Failure, Key, Step
from orchestrator.control.state.handover import Handover, bypasses, handovers
from orchestrator.control.state.ledger import MAY_FLOW, Ledger, Phase
from orchestrator.control.state.wanted import Wanted
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.packing.holding_back import unmanaged_arcs
from orchestrator.planning.view import Suspects

_HOSTS_AT_ONCE = 24
_JUST_NOW_SECONDS = 1
_MOST_STARTS = 16  # with the pauses between them, they take over five minutes
SLOW_HOST_SECONDS = 5  # after which the others no longer wait for a host


@dataclass(frozen=True)
class Situation:
    wanted: Wanted | None  # None until there is a plan
    observed: Observed
    ledger: Ledger
    attempts: Attempts
    now: float
    guard_retained: bool = True

    @cached_property
    def target(self) -> Wanted | None:
        """The plan, unless it is older than what we know.

        It would remove a connection that we have found since, or give a new one the name of a stranded queue.
        """
        if not (wanted := self.wanted) or any(connection.name in wanted.connections for connection in self.stranded):
            return None
        return wanted if wanted.knows >= self.found else None

    @cached_property
    def found(self) -> frozenset[str]:
        """The adopted connections that their peers confirm."""
        return frozenset(connection.name for connection in self.ledger.adopted if self.is_confirmed(connection))

    @property
    def forced(self) -> bool:
        return bool(self.wanted and self.wanted.force)

    @cached_property
    def under_way(self) -> Mapping[Handover, None]:
        """An ordered set."""
        old, new = self.ledger.having(Phase.LEAVING, Phase.STOPPING), self.ledger.having(Phase.ARRIVING)
        return dict.fromkeys(handovers(old, new))

    @cached_property
    def difference(self) -> list[Handover]:
        """What is left to do, with the handovers that are under way."""
        if not self.target:
            return []
        wanted, ledger = self.target.connections, self.ledger
        old = tuple(
            connection for connection in ledger.having(*MAY_FLOW, Phase.ARRIVING) if connection.name not in wanted
        )
        old = tuple(
            connection
            for connection in old
            if not connection.stranded or self.routes.works(connection) or self.is_abandoned(connection)
        )
        # A plan keeps the connections that could not be stopped. If one has gone since, it is not started again: an
        # agent may have made it up, and would be sent the peer's password.
        gone = {name for name in self.target.frozen if ledger.phase_of(name) not in MAY_FLOW}
        new = (
            connection
            for name, connection in wanted.items()
            if ledger.phase_of(name) is not Phase.LIVE and name not in gone
        )
        return handovers(old, tuple(new))

    @cached_property
    def orphans(self) -> list[Orphan]:
        return find_orphans(self.observed, self.ledger, self.now)

    @cached_property
    def routes(self) -> Routes:
        second = self.target.second_paths if self.target and not self.observed.paused else {}
        return Routes(self.observed, self.ledger, self.attempts, second)

    @cached_property
    def stranding(self) -> frozenset[str]:
        """The connections that keep their queue when they are stopped."""
        return frozenset(entry.connection.name for entry in self.ledger if entry.unflushed)

    @cached_property
    def stranded(self) -> list[Connection]:
        """The connections that are kept only for their queue, and those that are emptying one."""
        emptying = (connection for connection in self.ledger.having(*MAY_FLOW) if connection.stranded)
        return [*self.ledger.having(Phase.STRANDED), *emptying]

    def with_attempts(self, attempts: Attempts) -> "Situation":
        return Situation(self.wanted, self.observed, self.ledger, attempts, self.now, self.guard_retained)

    def can_turn_back(self, handover: Handover) -> bool:
        return all(self.ledger.phase_of(connection.name) is Phase.LEAVING for connection in handover.old)

    def takes_over(self, handover: Handover) -> bool:
        """Then a step that fails is repeated. To turn back would drop what the operator's bridges no longer carry."""
        return any(self.ledger[connection.name].takes_over for connection in handover.new)

    def awaited_in(self, handover: Handover) -> list[Connection]:
        """The connections whose queue we wait for. While there is one, the handover does not begin."""
        if self.forced or not self.in_outage:
            return []
        flowing = self.ledger.having(*MAY_FLOW)
        going = [
            connection
            for connection in handover.old
            if connection.may_queue and self.ledger.phase_of(connection.name) in MAY_FLOW
        ]
        awaited = [connection for connection in going if self.is_awaited(connection)]
        # What a failed connection leaves behind is stranded with it, so only those that work can be missed.
        working = [connection for connection in flowing if not self.observed.is_routed_around(connection)]
        staying = (
            connection
            for connection in self.in_outage
            if connection.name not in handover.names and not self.may_lose(connection)
        )
        return awaited + [connection for connection in staying if bypasses(handover, connection, working)]

    def is_held_back(self, filters: Iterable[str]) -> bool:
        """Whether the plan leaves some of these topics without a route until a broker is back within reach."""
        return bool(self.target and self.target.held_back and FilterTrie(self.target.held_back).overlaps(filters))

    def bypassed_by(self, handover: Handover) -> Suspects:
        """The suspects that the handover need not reach.

        Its plan leads nothing through them that could go another way. So what is queued for them finds the new route
        when they are back.
        """
        if not self.target or not any(self.target.suspects):
            return Suspects()
        planned = self.target.connections
        is_as_planned = all(connection.name in planned for connection in handover.new) and not any(
            connection.name in planned for connection in handover.old
        )
        return Suspects(self._suspect_leaves, self.target.suspects.links) if is_as_planned else Suspects()

    @cached_property
    def _suspect_leaves(self) -> frozenset[str]:
        wanted = self.target or Wanted()
        return frozenset(name for name in wanted.suspects.brokers if not passed_on(name, wanted.connections.values()))

    def does_without(self, end: str, handover: Handover) -> bool:
        observed = self.observed
        if observed.has_failed(end):
            return True
        return not observed.broker(end).connected and observed.resolve(end) in self.bypassed_by(handover).brokers

    def retry_at(self, key: Key) -> float:
        """A broker that has come back since the failure deserves a new try at once."""
        failure = self.attempts.failures.get(key)
        if failure is None or self.observed.broker(key.broker).connected_at > failure.at:
            return -math.inf
        return failure.retry_at

    def backs_off(self, step: Step, broker: str, connection: str = "") -> bool:
        return bool(self.attempts.failures) and self.now < self.retry_at(Key(step, broker, connection))

    def has_just_failed(self, handover: Handover) -> bool:
        if any(self.backs_off(Step.FLUSH, connection.owner, connection.name) for connection in handover.old):
            return True
        ends = {self.observed.resolve(end) for connection in handover.connections for end in connection.ends}
        return any(self.backs_off(step, end) for end in ends for step in (Step.CHECK, Step.STAGE, Step.STOP))

    # One connection.

    def as_planned(self, connection: Connection) -> Connection:
        """The plan's copy has the present reasons, for the comments in the broker's file."""
        return self.wanted.connections.get(connection.name, connection) if self.wanted else connection

    def is_confirmed(self, connection: Connection) -> bool:
        """Whether more than its owner's host speaks for it. An agent could have made it up."""
        return not self.ledger[connection.name].adopted or self.observed.broker(connection.peer).shows(connection.name)

    def report_due(self, connection: Connection) -> float:
        """By when its owner will have reported a bridge that it has loaded."""
        started = self.attempts.started.get(connection.name, -math.inf)
        return max(started, self.observed.loaded_at(connection.owner)) + RECONNECT_SECONDS

    def is_yet_to_report(self, connection: Connection) -> bool:
        """It is in its owner's file and may have been loaded, but 2.1 reports a bridge only when it first dials."""
        is_silent = bool(self.observed.is_installed(connection)) and not self.observed.is_running(connection)
        return is_silent and self.now < self.report_due(connection)

    def is_missing(self, connection: Connection) -> bool:
        """Whether it is seen not to run as the ledger has it, or would not survive its owner's next reload."""
        observed = self.observed
        if observed.is_outdated(connection):
            return True
        if connection.mode is Mode.RELAY:
            return not observed.is_running(connection)
        if observed.is_installed(connection) is False:
            return True
        is_overdue = self.now >= self.report_due(connection) and connection.name not in self.attempts.probing
        return is_overdue and not observed.is_running(connection)

    def is_in_place(self, connection: Connection) -> bool:
        """Whether nothing that can be seen speaks against its running. It may still be down."""
        return self.observed.is_running(connection) and not self.is_missing(connection)

    def is_stopped(self, connection: Connection) -> bool:
        """A bridge that has left its file may still be loaded, so its owner must answer, or we must have seen it go."""
        observed, owner = self.observed, self.observed.broker(connection.owner)
        if connection.name in (host := observed.host(connection.owner)).stopped:
            return connection.name in self.stranding or connection.name not in host.kept
        # A relay that has ended by itself has left its queue on disk, which only a stop deletes.
        if connection.queues_on_disk or not observed.is_read(connection.owner) or observed.is_installed(connection):
            return False
        has_reported = owner.connected and self.now >= self.report_due(connection)
        return has_reported and not observed.is_running(connection) and connection.name not in self.attempts.starting

    def can_strand(self, connection: Connection) -> bool:
        """Whether its queue would outlast its stop, and its owner could run the relay that empties it."""
        if connection.routed:
            return False
        # After lost state, the plan knows nothing of the subscribers behind a peer that has not been seen since.
        if connection.name in self.ledger and not self.is_confirmed(connection):
            return False
        relaying = self.wanted.relaying if self.wanted else frozenset()
        # A bridge inside a broker takes its outgoing queue with it. One that is not loaded has only sessions.
        has_own_queue = bool(connection.outgoing) and self.observed.is_running(connection)
        may_relay = self.observed.resolve(connection.owner) in relaying
        return connection.queues_on_disk or (connection.mode is Mode.RELOAD and may_relay and not has_own_queue)

    def is_abandoned(self, connection: Connection) -> bool:
        """Whether nobody is left to deliver its queue to: the operator has removed an end, or barred the link."""
        observed = self.observed
        gone = observed.departed | observed.outages.forgotten
        if any(name in gone or name not in observed.brokers for name in map(observed.resolve, connection.ends)):
            return True
        return bool(self.wanted and (self.wanted.force or connection.link in self.wanted.barred))

    def may_lose(self, connection: Connection) -> bool:
        """Whether it has failed, and the operator wants it gone around even at the cost of its queue."""
        observed = self.observed
        if not observed.is_routed_around(connection):
            return False
        is_allowed = observed.involves(observed.outages.at_any_cost, connection) or self.is_abandoned(connection)
        return is_allowed or (observed.reaches(connection) and self._cannot_log_in_again(connection))

    def _cannot_log_in_again(self, connection: Connection) -> bool:
        """Whether it has an address or a password that is no more, and could not take the new one on its old queue."""
        settings = self.wanted.settings if self.wanted else None
        return bool(settings and settings.has_obsolete_login(connection) and not settings.followed_by(connection))

    def is_awaited(self, connection: Connection) -> bool:
        """Whether it is in an outage whose end we wait for. If its stop would cost its queue, that has no limit."""
        observed = self.observed
        if connection.name in self.looping:
            return False
        is_made_up = not self.is_confirmed(connection) and observed.broker(connection.peer).connected
        is_at_stake = connection.may_queue and not (
            self.can_strand(connection) or self.may_lose(connection) or is_made_up
        )
        return observed.is_awaited(connection) or (is_at_stake and observed.is_routed_around(connection))

    def entering(self, connection: Connection) -> frozenset[tuple[str, str]]:
        """By broker and filter, where the messages of a stranded connection can enter the present routes."""
        observed, filters = self.observed, (*connection.filters, *connection.stranded)
        ends = (observed.resolve(end) for end in connection.ends if not observed.has_failed(end))
        return frozenset(product(ends, filters))

    def is_past_waiting(self, connection: Connection) -> bool:
        """Whether to stop waiting for it to come up and deliver its queue."""
        observed, name = self.observed, connection.name
        if name in self.looping:
            return True
        if observed.is_routed_around(connection):
            return not self.is_awaited(connection)
        if connection.stranded and self.is_abandoned(connection):
            return not observed.is_up(connection)
        # After lost state, a peer that is down cannot confirm its connections. They are waited for all the same.
        if observed.is_awaited(connection):
            return False
        if not self.is_confirmed(connection):
            return True
        if not self.is_missing(connection) or observed.is_running(connection):
            return False
        # A start that failed a while ago may work now, and would then deliver what the sessions hold.
        has_just_failed = self.now < self.start_failed_at(connection) + _JUST_NOW_SECONDS
        will_not_start = has_just_failed and self._is_not_worth_waiting_for(connection)
        cannot_start = self.ledger[name].adopted or name in self.unsafe or will_not_start
        return cannot_start or not any(observed.broker(end).shows(name) for end in connection.ends)

    def _is_not_worth_waiting_for(self, connection: Connection) -> bool:
        """Whether to stop waiting for a connection that fails to start. Its sessions keep queueing meanwhile."""
        wanted = (self.target or Wanted()).connections.values()
        has_lost_an_end = not {end for other in wanted for end in other.ends}.issuperset(connection.ends)
        has_other_settings = self._cannot_log_in_again(connection)
        has_had_its_time = any(failure.in_a_row >= _MOST_STARTS for failure in self._start_failures(connection))
        return self.can_strand(connection) or has_lost_an_end or has_other_settings or has_had_its_time

    def start_failed_at(self, connection: Connection) -> float:
        """When its start, or its first probe, last failed; minus infinity if that has since worked."""
        return max((failure.at for failure in self._start_failures(connection)), default=-math.inf)

    def _start_failures(self, connection: Connection) -> Iterator[Failure]:
        owner, failures = self.observed.resolve(connection.owner), self.attempts.failures
        keys = Key(Step.START, owner), Key(Step.START, connection.owner, connection.name)
        return (failures[key] for key in keys if key in failures)

    # The whole fleet.

    @cached_property
    def connecting(self) -> frozenset[str]:
        """The connections that we have just started or interrupted, or are probing for the first time."""
        failed = {key.connection for key in self.attempts.failures if key.step is Step.START}
        recent = {name for name, moment in self.attempts.started.items() if self.now < moment + RECONNECT_SECONDS}
        new = (self.attempts.starting | self.attempts.probing | recent) - failed - self.attempts.proven
        return new.union(name for name, _ in self.attempts.in_session)

    @cached_property
    def in_outage(self) -> list[Connection]:
        """The connections that carry topics, and whose link or broker is suspect or has failed."""
        outages = self.observed.outages
        if not (any(outages.suspects) or outages.failed or outages.links):
            return []
        carrying = (
            connection
            for connection in self.ledger.having(*MAY_FLOW)
            if connection.may_queue and not connection.stranded
        )
        return [connection for connection in carrying if self.observed.is_in_outage(connection)]

    @cached_property
    def not_free(self) -> frozenset[str]:
        """The client ids that cannot be staged now. An old session has queued ever since, and must not be resumed."""
        old = (connection.name for connection, end in self.ledger.uncleared() if self.observed.broker(end).connected)
        return frozenset(old).union(name for name, _ in self.attempts.in_session)

    @cached_property
    def being_read(self) -> frozenset[str]:
        """The brokers whose host is about to be read for the first time since something may have changed there."""
        observed = self.observed
        unread = (name for name, host in observed.hosts.items() if host.read_for != observed.basis(name))
        return frozenset(unread).difference(self.slow_hosts)

    @cached_property
    def slow_hosts(self) -> Mapping[str, float]:
        """The hosts whose driver has been busy with one action for a long time, and for how long."""
        began = {name: self.attempts.running[action] for name, action in self.attempts.on_host.items()}
        return {name: self.now - moment for name, moment in began.items() if self.now >= moment + SLOW_HOST_SECONDS}

    @property
    def host_slots(self) -> int:
        """On how many more hosts to begin work now. Hundreds at once would starve the monitors of processor time."""
        return _HOSTS_AT_ONCE - len(self.attempts.on_host) + len(self.slow_hosts)

    def awaits_reading(self, handover: Handover) -> bool:
        ends = (self.observed.resolve(end) for connection in handover.connections for end in connection.ends)
        return bool(self.being_read) and not self.being_read.isdisjoint(ends)

    @cached_property
    def down(self) -> list[Connection]:
        """The connections that should be up by now, and are not."""
        live = self.ledger.having(Phase.LIVE, Phase.LEAVING)
        return [
            connection
            for connection in live
            if not self.observed.is_up(connection) and connection.name not in self.connecting
        ]

    @cached_property
    def queues_at_risk(self) -> Mapping[str, list[Connection]]:
        """By owner, the 2.1 bridges that are down, and for which the owner holds a queue that we still want."""
        observed, at_risk = self.observed, dict[str, list[Connection]]()
        for connection in self.ledger.having(Phase.LIVE, Phase.LEAVING):
            if not connection.queues_on_owner or observed.is_up(connection):
                continue
            owner, peer = observed.broker(connection.owner), observed.broker(connection.peer)
            is_down = owner.connected and (peer.connected or not owner.bridges.get(connection.name))
            is_loaded = observed.is_running(connection) or self.is_yet_to_report(connection)
            if is_down and is_loaded and not self.is_past_waiting(connection):
                at_risk.setdefault(owner.name, []).append(connection)
        return at_risk

    @cached_property
    def frozen(self) -> frozenset[Connection]:
        """What cannot be stopped. A relay takes only its host, but a reload must be seen by the broker's own answer."""
        observed = self.observed
        partitioned = observed.outages.partitioned
        return frozenset(
            connection
            for connection in (self.ledger.having(*MAY_FLOW) if partitioned else ())
            if observed.resolve(connection.owner) in partitioned
            and not connection.stranded
            and not (connection.mode is Mode.RELAY and observed.is_read(connection.owner))
            and connection.name not in observed.host(connection.owner).stopped
        )

    @cached_property
    def in_use(self) -> tuple[Connection, ...]:
        """What the planner should build on. While an outage lasts, that includes its detour, so the detour stays."""
        staged = self.ledger.having(Phase.DETOUR) if self.in_outage else ()
        standing = [connection for connection in staged if connection.link not in self.observed.outages.links]
        detours = (
            [handover for handover in self.difference if not set(handover.new).isdisjoint(standing)] if standing else []
        )
        replaced = {connection for handover in detours for connection in handover.old}
        live = (
            connection
            for connection in self.ledger.having(Phase.LIVE)
            if self.is_confirmed(connection) and not connection.stranded
        )
        return (
            *(connection for connection in live if connection not in replaced),
            *self.ledger.having(Phase.ARRIVING),
            *standing,
        )

    # Loops.

    @cached_property
    def unsafe(self) -> Mapping[str, Loop]:
        """The connections that could loop if all ran that the ledger allows to, and all that we cannot rule out."""
        allowed = (
            connection for connection in self.ledger.having(*MAY_FLOW) if not self._has_stopped_for_good(connection)
        )
        return self._loops(tuple(allowed), beyond_our_control(self.observed.unmanaged, self.orphans, self.observed))

    @cached_property
    def unsafe_in_plan(self) -> Mapping[str, Loop]:
        """The same, for when the plan has been carried out."""
        wanted = self.target or Wanted()
        staying = [bridge for bridge in self.observed.unmanaged if bridge not in wanted.take_over]
        return self._loops(tuple(wanted.connections.values()), beyond_our_control(staying, self.orphans, self.observed))

    @cached_property
    def looping(self) -> Mapping[str, Loop]:
        """The connections that are proven to loop: they run, and we have read every bridge of the loop."""
        suspects = (self.ledger[name].connection for name in sorted(self.unsafe))
        running = tuple(
            connection
            for connection in suspects
            if self.observed.is_running(connection) and self.is_confirmed(connection)
        )
        if not running:
            return {}
        return self._loops(
            running, ((Hop(*arc), topic_filter) for topic_filter, arc in unmanaged_arcs(self.observed.unmanaged))
        )

    def _has_stopped_for_good(self, connection: Connection) -> bool:
        return self.ledger[connection.name].phase is Phase.STOPPING and self.is_stopped(connection)

    def _loops(self, connections: tuple[Connection, ...], others: Iterable[Carried]) -> Mapping[str, Loop]:
        return possible_loops(connections, others, self.ledger.adopted, self.observed.renamed)
