"""Which combinations of a test's parameters `make test` runs on real brokers. `make test-everything` runs them all."""

from collections import defaultdict


def beyond_the_sample(items):
    """The cases that can be left out while every value of every parameter of each test is still tried.

    A test that is marked `either_version` needs only one version of Mosquitto, and such tests take turns.
    """
    tests = defaultdict(list)
    for item in items:
        if "programs" in item.fixturenames and hasattr(item, "callspec") and not item.get_closest_marker("slow"):
            tests[item.parent, item.originalname].append(item)
    for number, test in enumerate(tests.values()):
        cases = {item: _values(item) for item in (reversed(test) if number % 2 else test)}
        untried = set().union(*cases.values())
        optional = {
            value for value in untried if value[0] == "version" and test[0].get_closest_marker("either_version")
        }
        while len(cases) == len(test) or untried - optional:
            untried -= cases.pop(max(cases, key=lambda case: len(cases[case] & untried)))
        yield from cases


def _values(item):
    """Arguments that one `parametrize` gives together count as one value, so each of its rows is tried."""
    arguments = {name: repr(value) for name, value in item.callspec.params.items()}
    rows = set()
    for mark in item.iter_markers("parametrize"):
        names = mark.args[0].replace(",", " ").split() if isinstance(mark.args[0], str) else mark.args[0]
        rows.add(tuple((name, arguments.pop(name)) for name in names))
    return rows | arguments.items()
