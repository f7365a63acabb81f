"""`bridgewright join`. Like the agent, it loads nothing of the planner."""

import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path

from bridges.agent.joining import JoinToken
from orchestrator.cli.consent import show_and_ask
from orchestrator.cli.output import wrapped
from orchestrator.errors import BadInputError, OperationError
from orchestrator.install import broker_host, systemd
from orchestrator.install.changes import Change, Step, make_all, put_back_on_failure
from orchestrator.install.enrolment import Contact, Enrolment, first_contact
from orchestrator.install.membership import Membership, Options, describe
from orchestrator.install.running_broker import RunningBroker, find_broker, revive_broker

_USUAL_CONFIG = Path("/etc/mosquitto/mosquitto.conf")


def join(
    token_text: str | None, options: Options, config: Path | None, *, plugin: bool, restart: bool, yes: bool
) -> None:
    systemd.require_root_and_systemd("join")
    token, earlier = _parsed(token_text), broker_host.read_enrolment()
    broker = find_broker(config.absolute() if config else earlier.config if earlier else _USUAL_CONFIG)
    enrolment, membership = _enrolment(token, options, earlier, broker)
    member, invitation = enrolment.member, token.invitation if token else ""
    answer = enrolment.request("ask", invitation)

    of_broker = broker_host.broker_changes(enrolment, membership, broker, answer.acl)
    of_agent = broker_host.agent_changes(enrolment, membership, broker)
    of_plugin = broker_host.plugin_changes(enrolment, broker) if plugin else []
    first = [*broker_host.remembering(enrolment), *of_broker, *of_plugin]
    # An earlier run may have ended between an edit and the reload, or the restart.
    new_plugin = bool(of_plugin) or (plugin and not answer.has_plugin)
    if of_broker or new_plugin or not answer.is_served:
        first.append(broker_host.loading(enrolment, membership, broker, restart=restart or new_plugin))
    then = list(of_agent)
    if not answer.is_served:
        text = f"Have the daemon at {enrolment.daemon} take this broker in"
        then.insert(0, Step(text, lambda: enrolment.request("join", invitation)))
    if of_agent or not systemd.is_running(broker_host.UNIT):
        then += systemd.starting(broker_host.UNIT)
    print(*map(wrapped, _description(membership)), sep="\n")
    if broker.is_2_1 and not (plugin or answer.has_plugin):
        print("For quick detours and no duplicates, add --plugin, which takes one restart; see docs/plugin.md.")
    print()
    if first or then:
        show_and_ask([*first, *then], yes=yes)
        _make_or_put_back(first, broker)
        make_all(then)

    answer = enrolment.request("confirm")
    for note in answer.notes:
        print(note)
    if not answer.is_served:
        raise OperationError(
            f"{member.name} has joined, but the daemon cannot work with it yet. Mend the above and run `join` again; "
            f"`journalctl -u {broker_host.UNIT}` has the agent's log."
        )
    print(
        f"{member.name} has joined, and passes the daemon's checks."
        + ("" if first or then else " Nothing needed changing.")
    )


def undo_join(*, force: bool, restart: bool, yes: bool) -> None:
    systemd.require_root_and_systemd("join")
    if not (enrolment := broker_host.read_enrolment()):
        print("This host is in no fleet.")
        return

    def leave() -> None:
        try:
            enrolment.request("leave")
        except OperationError as error:
            raise OperationError(
                f"{error}\nThis host is as it was. To go on without the daemon, add --force."
            ) from None

    changes = broker_host.undoing(enrolment, force=force, restart=restart)
    if not force:
        changes.insert(0, Step(f"Have the daemon at {enrolment.daemon} route around this broker and let it go", leave))
    show_and_ask(changes, yes=yes)
    make_all(changes)
    print(f"{enrolment.member.name} has left the fleet." if not force else "Nothing of ours is left on this host.")


def _make_or_put_back(changes: Sequence[Change], broker: RunningBroker) -> None:
    try:
        with put_back_on_failure(changes):
            make_all(changes)
    except OperationError as error:
        revive_broker(broker.unit)
        raise OperationError(f"{error}\nEvery file was put back, and the broker runs.") from None


def _parsed(token: str | None) -> JoinToken | None:
    try:
        return JoinToken.parse(token) if token else None
    except ValueError as error:
        raise BadInputError(f"The token will not do; {error}.") from None


def _enrolment(
    token: JoinToken | None, options: Options, earlier: Enrolment | None, broker: RunningBroker
) -> tuple[Enrolment, Membership]:
    if token:
        daemon, contact = token.daemon, first_contact(token)
    elif earlier:
        daemon, contact = earlier.daemon, Contact(earlier.certificate, "")
    else:
        raise BadInputError("Give the token that `bridgewright setup` prints on the daemon's host.")
    membership = describe(options, earlier.member if earlier else None, broker, contact.own_address)
    if earlier and (earlier.certificate, earlier.config) != (contact.certificate, broker.config.path):
        raise BadInputError(f"This host has joined {earlier.daemon} with {earlier.config}; run `join --undo` first.")
    if earlier and earlier.member.name != membership.member.name:
        raise BadInputError(f"This host has joined as {earlier.member.name}; run `join --undo` first.")
    edited = {*broker_host.access_files(membership).values(), *(earlier.edited if earlier else ())}
    return Enrolment(
        daemon=daemon,
        certificate=contact.certificate,
        member=membership.member,
        agent_token=earlier.agent_token if earlier else secrets.token_hex(32),
        config=broker.config.path,
        unit=broker.unit,
        edited=tuple(sorted(edited)),
    ), membership


def _description(membership: Membership) -> Iterator[str]:
    member, options = membership.member, membership.listener.options
    reach = f"Other brokers reach it at {member.address}" if member.inbound else "It only dials out"
    yield f"The broker is {member.name}, in the data center {member.datacenter}. {reach}."
    if member.inbound and not member.ca:
        yield "Warning: that listener has no TLS, so messages and passwords cross in the clear. --tls-port adds one."
    if "acl_file" not in options:
        yield "Warning: it has no acl_file, so any of its clients can read its log and pose as the daemon."
    elif "password_file" not in options:
        yield "Warning: it has no password_file, so any client can log in under our names, and pose as the daemon."
