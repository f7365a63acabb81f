"""Making the trees keep the fleet's bounds on degree, hops and stretch, and naming those that they cannot."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from bridges.topics.filters import intersect
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.tuning import Bounds
from orchestrator.planning.network import Edge, Network, edge
from orchestrator.planning.notice import Notice
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.links import Links, Scope
from orchestrator.planning.trees.shapes import Reach, Shaper
from orchestrator.planning.trees.tree import Tree
from orchestrator.words import listing, quoted

_DEGREE_ROUNDS = 12
_GOOD_CANDIDATES = 3  # of those that keep the bounds, the lightest of the first few is taken
_REMEDY = "Loosen it, or another bound that it competes with; or have fewer brokers publish or subscribe."


def has_bounds(fleet: Fleet) -> bool:
    given = (fleet.bounds, *(share.bounds for share in fleet.share))
    return any(bounds != Bounds() for bounds in given) or any(broker.max_degree for broker in fleet.brokers.values())


def without_bounds(fleet: Fleet) -> Fleet:
    share = tuple(entry.model_copy(update={"bounds": Bounds()}) for entry in fleet.share)
    brokers = {name: broker.model_copy(update={"max_degree": None}) for name, broker in fleet.brokers.items()}
    return fleet.model_copy(update={"bounds": Bounds(), "share": share, "brokers": brokers})


class Bounder:
    """Replaces trees in the list that it is given. A tree that is within its bounds stays unless a degree is not."""

    def __init__(self, fleet: Fleet, channels: Sequence[Channel], trees: list[Tree], network: Network) -> None:
        self._channels, self._trees, self._network = channels, trees, network
        under = {
            share: frozenset(index for index, channel in enumerate(channels) if intersect(channel.name, share.filter))
            for share in fleet.share
            if share.bounds != Bounds()
        }
        self._bounds = [
            _tightest([fleet.bounds, *(share.bounds for share in under if index in under[share])])
            for index in range(len(channels))
        ]
        self._shapers = [Shaper(*reach, network) for reach in zip(channels, trees, self._bounds, strict=True)]
        most = np.array(
            [broker.max_degree or fleet.bounds.degree or math.inf for broker in network.brokers], np.float64
        )
        scopes = [Scope("", frozenset(range(len(channels))), most)]
        scopes += [
            Scope(f" for {quoted(share.filter)}", indexes, np.full(len(most), float(share.bounds.degree)))
            for share, indexes in under.items()
            if share.bounds.degree
        ]
        self._links = Links(scopes, network)
        for index, tree in enumerate(trees):
            self._links.use(index, tree.edges)
        self._excess = [shaper.excess(tree) for shaper, tree in zip(self._shapers, trees, strict=True)]

    @property
    def excess(self) -> float:
        """Zero if every bound is kept."""
        return sum(self._excess) + self._links.excess

    def enforce(self) -> None:
        self._reroute([index for index, excess in enumerate(self._excess) if excess])
        best, tries = (self.excess, list(self._trees)), Counter[Edge]()
        for _ in range(_DEGREE_ROUNDS):
            if not (surplus := set(self._surplus_links(tries))):
                break
            tries.update(surplus)
            self._reroute([index for index, tree in enumerate(self._trees) if surplus.intersection(tree.edges)])
            if self.excess < best[0]:
                best = self.excess, list(self._trees)
        for index, tree in enumerate(best[1]):
            if tree is not self._trees[index]:
                self._replace(index, tree)

    def take_where_no_worse(self, trees: Sequence[Tree]) -> bool:
        """Whether any of them, being on the same nodes as its channel's present tree, took that one's place."""
        taken = False
        for index, tree in enumerate(trees):
            present, before = self._trees[index], self.excess
            if (tree.nodes, tree.core) == (present.nodes, present.core) and set(tree.edges) != set(present.edges):
                self._replace(index, tree)
                if self.excess > before:
                    self._replace(index, present)
                else:
                    taken = True
        return taken

    def notices(self) -> Iterator[Notice]:
        for index in (index for index, excess in enumerate(self._excess) if excess):
            found, bound = self._shapers[index].reach(self._trees[index]), self._bounds[index]
            for kind, value, most in zip(Reach._fields, found, bound, strict=True):
                if value > most:
                    message = (
                        f"No tree was found for {quoted(self._channels[index].name)} with {kind} of at most {most:g}"
                    )
                    yield Notice("bound-not-met", f"{message}; the one in the plan has {value:.3g}.", _REMEDY)
        for scope in self._links.scopes:
            names = self._network.names
            if over := [f"{names[n]} has {scope.degree[n]} of {scope.most[n]:g}" for n in np.flatnonzero(scope.excess)]:
                message = f"No overlay was found within the bound on degree{scope.label}: {listing(over)}."
                yield Notice("bound-not-met", message, _REMEDY)

    def _surplus_links(self, tries: Counter[Edge]) -> Iterator[Edge]:
        """Each crowded broker's least used links. One that came back when it was taken away is tried last."""
        for scope in self._links.scopes:
            for node in np.flatnonzero(scope.excess).tolist():
                links = [edge(node, other) for other in np.flatnonzero(scope.users[node]).tolist()]
                links.sort(key=lambda link: (tries[link], scope.users[link]))
                yield from links[: int(scope.excess[node])]

    def _reroute(self, indexes: list[int]) -> None:
        """The smallest channels go first, for they have the least choice."""
        for index in indexes:
            self._links.use(index, self._trees[index].edges, -1)
        for index in sorted(indexes, key=lambda index: self._trees[index].core.bit_count()):
            self._place(index, self._best_tree(index))

    def _replace(self, index: int, tree: Tree) -> None:
        self._links.use(index, self._trees[index].edges, -1)
        self._place(index, tree)

    def _place(self, index: int, tree: Tree) -> None:
        self._trees[index], self._excess[index] = tree, self._shapers[index].excess(tree)
        self._links.use(index, tree.edges)

    def _best_tree(self, index: int) -> Tree:
        shaper, links, present = self._shapers[index], self._links, self._trees[index]
        crowded_anyway = links.excess

        def score(tree: Tree) -> tuple[float, float]:
            links.use(index, tree.edges)
            # Hops and stretch come first: a broken degree may yet be mended by moving another channel.
            result = 100 * shaper.excess(tree) + links.excess - crowded_anyway, links.weight
            links.use(index, tree.edges, -1)
            return result

        best, good = (score(present)[0], -math.inf), 0
        for tree in shaper.candidates(links, index, present.root) if best[0] else ():
            if (scored := score(tree)) < best:
                present, best = tree, scored
            if (good := good + (scored[0] == 0)) == _GOOD_CANDIDATES:
                break
        return present


def _tightest(bounds: list[Bounds]) -> Reach:
    return Reach(*(min(getattr(bound, kind) or math.inf for bound in bounds) for kind in Reach._fields))
