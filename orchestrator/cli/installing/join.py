"""`bridgewright join`. Like the agent, it loads nothing of the planner."""

import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer

from bridges.agent.joining import JoinAnswer, JoinToken
from orchestrator.cli.catalog import examples
from orchestrator.cli.consent import show_and_ask
from orchestrator.cli.options import Undo, Yes
from orchestrator.cli.output import wrapped
from orchestrator.errors import BadInputError, OperationError, refusing
from orchestrator.install import broker_host, systemd, window
from orchestrator.install.broker_host import Loading
from orchestrator.install.changes import Change, Step, make_all, make_all_or_none
from orchestrator.install.enrolment import Contact, Enrolment, first_contact
from orchestrator.install.membership import Membership, Options, describe
from orchestrator.install.running_broker import RunningBroker, find_broker

_USUAL_CONFIG = Path("/etc/mosquitto/mosquitto.conf")


@examples("TOKEN --name fra-1 --datacenter fra", "", "--undo")
def join(
    token: Annotated[
        str | None, typer.Argument(envvar="BRIDGEWRIGHT_JOIN_TOKEN", help="From `setup`.", show_default=False)
    ] = None,
    name: Annotated[str | None, typer.Option(metavar="BROKER", help="By default the host's name.")] = None,
    datacenter: Annotated[str | None, typer.Option(metavar="NAME", help="By default one of its own.")] = None,
    address: Annotated[str | None, typer.Option(metavar="HOST[:PORT]", help="Where other brokers reach it.")] = None,
    inbound: Annotated[bool | None, typer.Option(help="Whether they can. Behind NAT they cannot.")] = None,
    broker_ca: Annotated[Path | None, typer.Option(metavar="FILE", help="Signed the broker's certificate.")] = None,
    tls_port: Annotated[
        int | None, typer.Option(metavar="PORT", min=1024, max=65535, help="Add a TLS listener. Restarts the broker.")
    ] = None,
    private_network: Annotated[
        bool, typer.Option("--private-network", help="Other data centers are reached over one, so no TLS is needed.")
    ] = False,
    plugin: Annotated[bool, typer.Option("--plugin", help="Add the plugin for 2.1. Restarts the broker.")] = False,
    keep_window: Annotated[bool | None, typer.Option(help="Leave its max_inflight_messages as it is.")] = None,
    restart: Annotated[bool, typer.Option("--restart", help="Restart the broker where it would be reloaded.")] = False,
    reload: Annotated[bool, typer.Option("--reload", help="Reload 2.1, at the risk of your bridges' queues.")] = False,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="If not /etc/mosquitto/mosquitto.conf.")] = None,
    undo: Undo = False,
    force: Annotated[bool, typer.Option("--force", help="Undo without the daemon.")] = False,
    yes: Yes = False,
) -> None:
    """Join this host's running broker to a fleet. Shows each change, and asks. Run it again after `share` changes."""
    if restart and reload:
        raise BadInputError("Give --restart or --reload, not both.")
    systemd.require_root_and_systemd("join")
    how: Loading = "restart" if restart else "reload" if reload else None
    if undo:
        _undo(force=force, how=how, yes=yes)
    else:
        options = Options(name, datacenter, address, inbound, broker_ca, tls_port, private_network)
        _join(token, options, config, plugin=plugin, keep_window=keep_window, how=how, yes=yes)


def _join(
    token_text: str | None,
    options: Options,
    config: Path | None,
    *,
    plugin: bool,
    keep_window: bool | None,
    how: Loading,
    yes: bool,
) -> None:
    with refusing("The token"):
        token = JoinToken.parse(token_text) if token_text else None
    earlier = broker_host.read_enrolment()
    broker = find_broker(config.absolute() if config else earlier.config if earlier else _USUAL_CONFIG)
    broker.check_that_it_can_join()
    enrolment, membership = _enrolment(token, options, earlier, broker)
    if keep_window is not None:
        enrolment = enrolment.model_copy(update={"keeps_window": keep_window})
    invitation = token.invitation if token else ""
    answer = enrolment.request("ask", invitation, private_network=options.private_network)

    of_broker = broker_host.broker_changes(enrolment, membership, broker, answer.acl)
    of_agent = broker_host.agent_changes(enrolment, membership, broker)
    of_plugin = broker_host.plugin_changes(enrolment, broker) if plugin else []
    record, changes = broker_host.remembering(enrolment), [*of_broker, *of_plugin]
    # An earlier run may have ended between an edit and the reload, or the restart.
    new_plugin = bool(of_plugin) or (plugin and not answer.has_plugin)
    how = "restart" if new_plugin else how
    if of_broker or new_plugin or not answer.is_served:
        changes += broker_host.loading(enrolment, membership, broker, how)
    if not answer.is_served:
        undo = _taking_back(enrolment, answer, invitation, is_new=not earlier)
        changes.append(_telling(enrolment, invitation, private_network=options.private_network, undo=undo))
    changes += of_agent
    if of_agent or not systemd.is_running(broker_host.UNIT):
        changes += broker_host.starting_the_agent(is_new=not earlier)
    print(*map(wrapped, _description(membership, options)), sep="\n")
    if of_broker and not enrolment.keeps_window:
        for sentence in window.explanation(
            broker.config, broker.unit, restarts=broker_host.takes_a_restart(membership, how)
        ):
            print(wrapped(sentence))
    if broker.is_2_1 and not (plugin or answer.has_plugin):
        print("For quick detours and no duplicates, add --plugin, which takes one restart; see docs/plugin.md.")
    print()

    if record or changes:
        show_and_ask([*record, *changes], yes=yes)
    confirming = Step("Have the daemon check this broker", lambda: _confirm(enrolment))
    # The fleet may route by a member's plugin as soon as that is loaded, and taking it off then would lose messages.
    if not (record or changes) or (earlier and new_plugin):
        make_all_or_none(changes, record)
        confirming.make()
    else:
        make_all_or_none([*changes, confirming], record)
    unchanged = "" if record or changes else " Nothing needed changing."
    print(f"{enrolment.member.name} has joined, and passes the daemon's checks.{unchanged}")


def _undo(*, force: bool, how: Loading, yes: bool) -> None:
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

    changes = broker_host.undoing(enrolment, force=force, how=how)
    if not force:
        changes.insert(0, Step(f"Have the daemon at {enrolment.daemon} route around this broker and let it go", leave))
    show_and_ask(changes, yes=yes)
    make_all(changes)
    print(f"{enrolment.member.name} has left the fleet." if not force else "Nothing of ours is left on this host.")


def _telling(enrolment: Enrolment, invitation: str, *, private_network: bool, undo: Sequence[Change] = ()) -> Step:
    text = f"Have the daemon at {enrolment.daemon} take this broker in"
    return Step(text, lambda: enrolment.request("join", invitation, private_network=private_network), undo=undo)


def _taking_back(enrolment: Enrolment, answer: JoinAnswer, invitation: str, *, is_new: bool) -> list[Change]:
    """What gives the daemon the record that it had before this run."""
    if is_new:
        return [Step("Have the daemon let this broker go", lambda: enrolment.request("leave"))]
    if answer.recorded in (None, enrolment.member):
        return []
    # The operator has had that record's links before, with or without TLS.
    return [_telling(enrolment.model_copy(update={"member": answer.recorded}), invitation, private_network=True)]


def _confirm(enrolment: Enrolment) -> None:
    answer = enrolment.request("confirm")
    for note in answer.notes:
        print(note, flush=True)
    if not answer.is_served:
        raise OperationError(
            f"The daemon cannot work with {enrolment.member.name}. Mend what has FAILED, and run `join` again; "
            f"`journalctl -u {broker_host.UNIT}` has the agent's log."
        )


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
    edited = {*broker_host.access_files(membership, broker).values(), *(earlier.edited if earlier else ())}
    return Enrolment(
        daemon=daemon,
        certificate=contact.certificate,
        member=membership.member,
        agent_token=earlier.agent_token if earlier else secrets.token_hex(32),
        config=broker.config.path,
        unit=broker.unit,
        edited=tuple(sorted(edited)),
        keeps_window=bool(earlier and earlier.keeps_window),
    ), membership


def _description(membership: Membership, options: Options) -> Iterator[str]:
    member, admission = membership.member, membership.listener.admission
    reach = f"Other brokers reach it at {member.address}" if member.inbound else "It only dials out"
    yield f"The broker is {member.name}, in the data center {member.datacenter}. {reach}."
    if member.inbound and not member.ca and not options.private_network:
        yield "Warning: that listener has no TLS, so messages and passwords cross in the clear. --tls-port adds one."
    if not admission.acl_files:
        yield "Warning: it has no acl_file, so any of its clients can read its log and pose as the daemon."
    elif not admission.password_files:
        yield "Warning: it has no password_file, so any client can log in under our names, and pose as the daemon."
