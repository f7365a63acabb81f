"""Each algorithm as its definition reads, with no thought for speed."""

from itertools import combinations

import numpy as np


def weight(instance, edge):
    return instance.weights[instance.site[edge[0]], instance.site[edge[1]]]


def components(members, edges):
    label = {node: node for node in members}
    for u, v in edges:
        if u in label and v in label:
            label = {node: label[u] if each == label[v] else each for node, each in label.items()}
    return label


def excess(instance, edges):
    """The components beyond one a topic."""
    counts = (len(set(components(np.flatnonzero(column), edges).values())) for column in instance.interest.T)
    return sum(max(0, count - 1) for count in counts)


def contributions(instance, edges, candidates):
    labels = [components(np.flatnonzero(column), edges) for column in instance.interest.T]
    gains = {(u, v): sum(u in label and v in label and label[u] != label[v] for label in labels) for u, v in candidates}
    return {edge: gain for edge, gain in gains.items() if gain}


def greedy(instance, candidates, edges=(), cost=weight):
    edges = list(edges)
    while gains := contributions(instance, edges, candidates):
        edges.append(min((cost(instance, edge) / gain, edge) for edge, gain in gains.items())[1])
    return edges


def pairs(instance):
    return list(combinations(range(instance.size), 2))


def grmaw(instance):
    return greedy(instance, pairs(instance))


def gm(instance):
    return greedy(instance, pairs(instance), cost=lambda *_: 1)


def trmaw(instance):
    edges = set()
    for column in instance.interest.T:
        members, tree = np.flatnonzero(column).tolist(), []
        for u, v in sorted(combinations(members, 2), key=lambda edge: weight(instance, edge)):
            if (label := components(members, tree))[u] != label[v]:
                tree.append((u, v))
        edges.update(tree)
    return edges


def primal_dual(instance):
    slack, edges, bound = {edge: weight(instance, edge) for edge in pairs(instance)}, [], 0
    while gains := contributions(instance, edges, slack):
        y, edge = min((slack[edge] / gain, edge) for edge, gain in gains.items())
        bound += y * excess(instance, edges)
        for other, gain in gains.items():
            slack[other] -= y * gain
        edges.append(edge)
    return edges, bound


def pdmaw(instance):
    return primal_dual(instance)[0]


def pdrdmaw(instance):
    edges = pdmaw(instance)
    for edge in edges[::-1]:
        if not excess(instance, rest := [each for each in edges if each != edge]):
            edges = rest
    return edges


def dcmaw(instance, part):
    parts = [np.flatnonzero(part == label).tolist() for label in sorted(set(part))]
    edges = [edge for nodes in parts for edge in greedy(instance, list(combinations(nodes, 2)))]
    topics = [set(np.flatnonzero(row)) for row in instance.interest]
    of_part = [set().union(*(topics[node] for node in nodes)) for nodes in parts]
    chosen = []
    for nodes, own in zip(parts, of_part, strict=True):
        uncovered = {topic for topic in own if sum(topic in each for each in of_part) > 1}
        while uncovered:
            chosen.append(max(nodes, key=lambda node: len(topics[node] & uncovered)))
            uncovered -= topics[chosen[-1]]
    return greedy(instance, [(u, v) for u, v in combinations(sorted(chosen), 2) if part[u] != part[v]], edges)


def lightest(instance):
    choices = (edges for size in range(len(pairs(instance)) + 1) for edges in combinations(pairs(instance), size))
    return min(sum(weight(instance, edge) for edge in edges) for edges in choices if not excess(instance, edges))
