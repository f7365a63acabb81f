"""The metrics that count what the daemon does. `api/metrics/fleet.py` adds those that describe the fleet."""

from prometheus_client import CollectorRegistry, Counter, Histogram

from orchestrator.status.records.loss_list import LossList

PREFIX = "bridgewright"
_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 5, 10, 30, 60)


class Counters:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.solve = self._histogram("solve_duration_seconds", "Time to make a plan.")
        self.route = self._histogram(
            "subscription_to_route_seconds",
            "Time from seeing a subscription that needs a new connection until its route is confirmed.",
        )
        self.rollout = self._histogram("rollout_duration_seconds", "Time to carry out a change.")
        self.convergence = self._histogram(
            "convergence_duration_seconds", "Time from a plan that needs new connections until they are all in place."
        )
        self.failures = self._counter("apply_failures_total", "Steps that failed.", "broker", "step")
        self.rollouts = self._counter("rollouts_total", "Changes carried out or tried.", "result")
        self.given_up_queues = self._counter(
            "given_up_queues_total", "Connections stopped with their queue undelivered."
        )
        self.given_up_messages = self._counter(
            "given_up_messages_total", "An upper bound on the messages in those queues that no detour carried."
        )
        self.lost = LossList(
            self._counter("losses_total", "How often a loss of messages was seen or suspected. `status` lists each.")
        )
        # A series that appears only with its first failure would show no increase.
        self.failures.labels("", "save")
        self.rollouts.labels("ok")
        self.rollouts.labels("failed")

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(f"{PREFIX}_{name}", text, buckets=_SECONDS, registry=self.registry)

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"{PREFIX}_{name}", text, labels, registry=self.registry)
