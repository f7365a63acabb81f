from orchestrator.control.sentences import causes
from orchestrator.planning.view import View


def test_a_subscription_outside_the_share_list_is_not_given_as_a_cause():
    before = View({"a": frozenset({"local/old"})})
    after = View({"a": frozenset({"local/new", "$share/g/x/1"}), "b": frozenset({"local/#"})})
    assert list(causes(before, after, ["x/#"])) == ["a now wants '$share/g/x/1'"]
