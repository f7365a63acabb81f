"""What the hosts' drivers are busy with."""

from collections.abc import Mapping

from orchestrator.control.state.situation import Situation, derived

SLOW_HOST_SECONDS = 5  # after which the others no longer wait for a host
HOSTS_AT_ONCE = 48


@derived
def slow_hosts(situation: Situation) -> Mapping[str, float]:
    """The hosts whose driver has been busy with one action for a long time, and for how long."""
    attempts, now = situation.attempts, situation.now
    began = {name: attempts.running[action] for name, action in attempts.on_host.items()}
    return {name: now - moment for name, moment in began.items() if now >= moment + SLOW_HOST_SECONDS}


@derived
def being_read(situation: Situation) -> frozenset[str]:
    """The brokers whose host is about to be read for the first time since something may have changed there."""
    observed = situation.observed
    unread = (name for name, host in observed.hosts.items() if host.read_for != observed.basis(name))
    return frozenset(unread).difference(slow_hosts(situation))


def free_hands(situation: Situation) -> int:
    """On how many more hosts to begin work now. Hundreds at once would starve the monitors of processor time."""
    return max(0, HOSTS_AT_ONCE - len(situation.attempts.on_host) + len(slow_hosts(situation)))
