"""The options of the commands that work on this host, and need no fleet file."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from orchestrator.cli.application import command
from orchestrator.cli.options import Undo, Yes
from orchestrator.errors import BadInputError


@command("setup", "--address ops.example.net --share 'telemetry/#' --share 'alerts/#'", "", "--undo")
def setup_command(
    address: Annotated[
        str | None, typer.Option(metavar="HOST[:PORT]", help="Where the brokers' hosts reach this one. Port: 9470.")
    ] = None,
    share: Annotated[
        list[str] | None, typer.Option(metavar="FILTER", help="What may leave a broker; give it once for each filter.")
    ] = None,
    minutes: Annotated[int, typer.Option(metavar="N", min=1, max=1440, help="For which the token is good.")] = 30,
    undo: Undo = False,
    force: Annotated[bool, typer.Option("--force", help="Undo, although the fleet still has brokers.")] = False,
    yes: Yes = False,
) -> None:
    """Make this the daemon's host, and print a token for `join`. Shows each change, and asks."""
    from orchestrator.cli.installing.setup import set_up, undo_setup

    if undo:
        undo_setup(force=force, yes=yes)
    else:
        set_up(address, share or [], minutes=minutes, yes=yes)


@command("join", "TOKEN --name fra-1 --datacenter fra", "", "--undo")
def join_command(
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
    restart: Annotated[bool, typer.Option("--restart", help="Restart the broker where it would be reloaded.")] = False,
    reload: Annotated[bool, typer.Option("--reload", help="Reload 2.1, at the risk of your bridges' queues.")] = False,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="If not /etc/mosquitto/mosquitto.conf.")] = None,
    undo: Undo = False,
    force: Annotated[bool, typer.Option("--force", help="Undo without the daemon.")] = False,
    yes: Yes = False,
) -> None:
    """Join this host's running broker to a fleet. Shows each change, and asks. Run it again after `share` changes."""
    from orchestrator.cli.installing.join import join, undo_join
    from orchestrator.install.broker_host import Loading
    from orchestrator.install.membership import Options

    if restart and reload:
        raise BadInputError("Give --restart or --reload, not both.")
    how: Loading = "restart" if restart else "reload" if reload else None
    if undo:
        undo_join(force=force, how=how, yes=yes)
    else:
        options = Options(name, datacenter, address, inbound, broker_ca, tls_port, private_network)
        join(token, options, config, plugin=plugin, how=how, yes=yes)


def _agent_option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, envvar=f"BRIDGEWRIGHT_{name}")


@command("agent", "--name fra-1 --daemon daemon.example.net:9470 --token-file agent.token --ca ca.pem")
def agent_command(
    name: Annotated[str, _agent_option("NAME", "BROKER", "This broker's name in the fleet file.")],
    daemon: Annotated[str, _agent_option("DAEMON", "HOST:PORT", "The daemon's agents.listen.")],
    token_file: Annotated[Path, _agent_option("TOKEN_FILE", "FILE", "Holds this broker's apply.token.")],
    ca: Annotated[
        Path | None, _agent_option("CA", "FILE", "Signed the daemon's certificate; else the system's.")
    ] = None,
    broker: Annotated[str, _agent_option("BROKER", "HOST:PORT", "The broker, from this host.")] = "localhost:1883",
    include_dir: Annotated[Path, _agent_option("INCLUDE_DIR", "DIR", "Which the broker includes.")] = Path(
        "/etc/mosquitto/bridgewright.d"
    ),
    pid_file: Annotated[Path, _agent_option("PID_FILE", "FILE", "The broker's.")] = Path(
        "/run/mosquitto/mosquitto.pid"
    ),
    config: Annotated[
        Path | None, _agent_option("CONFIG", "FILE", "Find the broker by its `-c FILE`, and not by --pid-file.")
    ] = None,
    stdout: Annotated[
        Path | None, _agent_option("STDOUT", "FILE", "The broker's standard output, if not the journal.")
    ] = None,
    state_dir: Annotated[Path, _agent_option("STATE_DIR", "DIR", "For relays.")] = Path("/var/lib/bridgewright-agent"),
    mosquitto: Annotated[Path | None, _agent_option("MOSQUITTO", "FILE", "The program, if not on PATH.")] = None,
    restart_command: Annotated[str, _agent_option("RESTART_COMMAND", "COMMAND", "For mode: restart.")] = "",
) -> None:
    """Work beside one broker for a daemon on another host. It dials out, and needs no open port."""
    from bridges.drivers.local.driver import LocalPaths
    from orchestrator.cli.installing.agent import run_agent

    program, command = mosquitto and mosquitto.absolute(), tuple(shlex.split(restart_command))
    relays = state_dir.absolute() / "relays"
    paths = LocalPaths(relays, include_dir.absolute(), pid_file, stdout, program, command, config)
    run_agent(name=name, daemon=daemon, broker=broker, token_file=token_file, ca=ca, paths=paths)


@command("plugin", "--out /etc/mosquitto/conf.d")
def plugin_command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A directory that the broker includes.")],
    daemon_user: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one account that may give it orders; '' if it has none.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="TRIPLE", help="For another machine, as in aarch64-linux-musl.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The broker's, if it is no mosquitto.conf above DIR.")
    ] = None,
) -> None:
    """Build the optional plugin for Mosquitto 2.1, and write a config file that loads it."""
    from orchestrator.cli.installing.plugin import write_plugin

    write_plugin(out, daemon_user, target, config)
