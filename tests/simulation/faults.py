"""What can happen to a fleet. Each function does one thing, and returns what mends it, if it needs mending."""

import itertools

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from tests.simulation.invariants import TOPICS
from tests.simulation.model.client import ModelSession
from tests.simulation.model.host import ACL_FILE

FILTERS = (*TOPICS, "a/#", "a/+", "+/1", "b/#", "#")
OUR_FILE = "bridgewright.conf"

# Clients.


def subscribe(run):
    run.visitors.append(run.world.subscribe(run.any_host().name, run.rng.choice(FILTERS), mqtt5=run.rng.random() < 0.3))


def unsubscribe(run):
    if run.visitors:
        run.visitors.pop(run.rng.randrange(len(run.visitors))).leave(abruptly=run.rng.random() < 0.3)


def retain(run, payload=None):
    topic, broker = run.rng.choice(TOPICS), run.any_host().name
    run.invariants.retained.add((topic, b""))
    if message := run.world.publish(broker, topic, payload, retain=True):
        run.invariants.retained.add(message)
        run.note_retained(broker, *message)


# The operator.


def change_latency(run):
    run.draw_latency()
    run.site.reconfigure()


def change_standing_interest(run):
    run.site.entries[run.any_broker()]["subscribes"] = run.rng.sample(FILTERS, run.rng.randint(0, 2))
    run.site.reconfigure()


def change_tuning(run):
    tuning = {"keepalive": run.rng.choice([30, 60]), "window": run.rng.choice([20, 200])}
    run.site.settings["delivery"] = run.site.settings.get("delivery", {}) | tuning
    run.site.reconfigure()


def remove_broker_from_the_file(run):
    if len(run.site.entries) > 2 and not run.has_two_daemons:
        entry = run.site.entries.pop(name := run.any_broker())
        run.site.reconfigure()
        return lambda: (run.site.entries.update({name: entry}), run.site.reconfigure())
    return None


def pause(run):
    machine = run.any_machine()

    def set_paused(paused):
        machine.disk.set_paused(paused)
        run.invariants.note_pause(machine)

    set_paused(True)
    return lambda: set_paused(False)


def lose_a_relay_while_paused(run):
    resume = pause(run)
    if relays := [bridge for bridge in run.site.bridges() if bridge.relay]:
        relay = run.rng.choice(relays)
        run.world.hosts[relay.owner].kill_relay(relay.name)
    return resume


def rename_broker(run):
    name, site = run.any_broker(), run.site
    if not run.has_two_daemons and "include_dir" in site.entries[name]["apply"] and not site.settings["never_link"]:
        site.entries[f"{name}x"] = site.entries.pop(name)
        site.reconfigure()


def rotate_logs(run):
    host = run.any_host()
    # SIGHUP ends a broker that is starting, has lost its acl_file, or is looking up a name, whoever sends it.
    if host.running and host.broker.ready and ACL_FILE in host.files and not host.dns_seconds:
        host.reload()


def drain(run):
    disk, mark = run.any_machine().disk, f"drained.{run.any_broker()}"
    disk.set_mark(mark, True)
    return lambda: disk.set_mark(mark, False)


def fail_over(run):
    if (machine := run.any_machine()).is_busy and machine.daemon:
        machine.daemon.failures.stop_waiting(machine.daemon.situation().observed.outages.suspects)
        machine.daemon.wake()


def plan(run):
    run.commands.append(run.site.plan(run.any_machine().name))


def _command_instead_of_the_daemon(run, command):
    machine = run.any_machine()

    def start():
        if not machine.is_busy:
            run.commands.append(command(machine.name))

    if machine.is_busy:
        machine.terminate()
    run.world.loop.after(0.2, start)
    return lambda: run.start_daemon(machine)


def apply(run):
    return _command_instead_of_the_daemon(run, run.site.apply)


def teardown(run):
    return _command_instead_of_the_daemon(run, run.site.teardown)


# Daemons.


def kill_daemon(run):
    machine = run.any_machine()
    if machine.is_busy:
        run.rng.choice([machine.process.kill, machine.process.kill, machine.terminate])()
    return lambda: run.start_daemon(machine)


def kill_daemon_at_a_write(run):
    machine, moments = run.any_machine(), iter(range(run.rng.randrange(12)))

    def on_write():
        if next(moments, None) is None:
            machine.disk.on_write = None
            machine.process.kill()
            run.world.loop.after(run.rng.uniform(0.1, 3), run.start_daemon, machine)

    machine.disk.on_write = on_write
    run.rng.choice([subscribe, change_latency, change_standing_interest])(run)
    return lambda: setattr(machine.disk, "on_write", None)


def stall(site, machine):
    """As SIGSTOP. Its brokers end its connections once it has missed their keepalive."""
    process = machine.process
    sockets = [session._socket for session in process.at_exit if isinstance(session, ModelSession)]
    process.stop()
    for socket in sockets:
        socket.hold()

    def resume():
        site.world.emit("resumed", machine.name)
        process.resume()
        for socket in sockets:
            socket.release()

    return resume


def stall_daemon(run, chance):
    """In the middle of whatever else goes on. It has a `chance` of its own. Returns when it will be over."""
    machine, loop = chance.choice(run.site.daemons() or [None]), run.world.loop
    if not machine or machine.process.held is not None:
        return loop.now
    run.world.emit("scenario", machine.name, what="stall_daemon")
    loop.at(over_at := loop.now + chance.choice([1, 3, 8, 40]) * chance.uniform(1, 2), stall(run.site, machine))
    return over_at


def fill_disk(run):
    return _toggle(run.any_machine().disk, "full")


def lose_state(run):
    """The state is deleted, damaged, or replaced by an old copy. The fleet file changes too, so the plan does."""
    machine = run.any_machine()
    if machine.is_busy:
        machine.process.kill()
    old = run.rng.choice(run.backups)
    machine.disk.files = run.rng.choice([{}, {}, dict(old), {name: text[:50] for name, text in old.items()}])
    for host in run.world.hosts.values() if run.rng.random() < 0.2 else ():
        host.unreadable_relays = list(host.relays)
    run.draw_latency()
    return lambda: run.start_daemon(machine)


# Brokers and hosts.


def stop_broker(run):
    host = run.any_host()
    run.rng.choice([host.stop, host.stop, host.kill, lambda: host.reboot(start=False)])()
    return lambda: run.start_broker(host)


def restart_broker(run):
    (host := run.any_host()).stop()
    return lambda: run.start_broker(host)


def _without_the_plugin(run, hosts):
    """The brokers keep their sessions, and so the subscriptions that the plugin has made."""

    def restart(has_plugin):
        for host in hosts:
            host.has_plugin = has_plugin
            host.stop()
            run.start_broker(host)

    run.note_plugin_lost()
    restart(has_plugin=False)
    for seconds in (0.1, 0.6, 1.2, 2):
        run.world.loop.after(seconds, run.publish_everywhere)
    return None if run.rng.random() < 0.2 else lambda: restart(has_plugin=True)


def lose_the_plugin(run):
    """Between two brokers without it nothing passes, by design. So a lossless run has only one."""
    return None if run.is_lossless and run.has_lost_the_plugin else _without_the_plugin(run, [run.any_host()])


def lose_the_plugin_everywhere(run):
    return _without_the_plugin(run, list(run.world.hosts.values()))


def shut_down_host(run):
    """Its relays end up to 2 s after its broker. Nothing on it answers until it is back."""
    host, loop = run.any_host(), run.world.loop
    if host.unreachable:
        return None
    host.stop()
    host.unreachable, ends_at = True, loop.now + run.rng.uniform(0, 2)
    loop.at(ends_at, lambda: host.reboot(start=False, orderly=True))

    def boot():
        host.unreachable = False
        run.start_broker(host)

    return lambda: loop.at(max(loop.now, ends_at), boot)


def set_clocks_wrong(run, chance):
    """Some are wrong from the start, and some are set while the rest goes on. It has a `chance` of its own."""

    def set_clock(name):
        run.world.clock_errors[name] = chance.choice([-3_600, -30, 0, 0.5, 30, 3_600])
        run.world.emit("scenario", name, what="set_clock", ahead=run.world.clock_errors[name])

    for name in chance.sample(sorted(run.world.hosts), 2):
        set_clock(name)
    for _ in range(chance.randrange(3)):
        run.world.loop.after(chance.uniform(0, 20), set_clock, chance.choice(sorted(run.world.hosts)))


def kill_relay(run):
    if (host := run.any_host()).relays:
        host.kill_relay(run.rng.choice(sorted(host.relays)))


def delete_our_file(run):
    run.any_host().remove(OUR_FILE)


def delete_acl_file(run):
    """No check could help in the instant between a signal and its reload, or during a start, so that is left out."""
    host = run.any_host()
    if run.world.loop.now > host.reads_config_at and (text := host.files.pop(ACL_FILE, None)) is not None:
        return lambda: host.files.update({ACL_FILE: text})
    return None


def hang_driver(run):
    (host := run.any_host()).hang()

    def release():
        run.invariants.released_at[host.name] = run.world.loop.now
        host.release()

    return release


def break_host(run):
    return _toggle(run.any_host(), run.rng.choice(["unreachable", "wrong_pid_file", "config_unreadable"]))


def agent_lies(run):
    """It reports a bridge to another broker, or to an address of its choice, and later reports it missing."""
    if liars := [name for name, entry in run.site.entries.items() if entry["apply"].get("driver") == "agent"]:
        liar = run.rng.choice(liars)
        victim = run.rng.choice([*(name for name in run.world.hosts if name != liar), "stranger"])
        address = run.world.hosts[victim].address if victim in run.world.hosts else Address("stranger.test", 1883)
        filters, mode = (run.rng.choice(FILTERS),), run.rng.choice([Mode.RELOAD, Mode.RELAY])
        run.site.lies[liar] = [Connection(liar, victim, address, (), filters, Protocol.V5_DURABLE, mode, generation=1)]
        run.site.reconfigure()
        return lambda: run.site.lies.pop(liar, None)
    return None


def bridge_by_hand(run):
    """From before the first daemon. The daemon may not be able to read the config that has it."""
    owner, peer = (run.world.hosts[name] for name in run.rng.sample(sorted(run.world.hosts), 2))
    login = f"remote_username {peer.login[0]}\nremote_password {peer.login[1]}\n"
    line = f"topic {run.rng.choice(FILTERS)} {run.rng.choice(['both', 'in', 'out'])} 1\n"
    owner.write("mine.conf", f"connection mine\naddress {peer.address}\nrestart_timeout 1 1\n{login}{line}")
    owner.config_unreadable = run.rng.random() < 0.4
    if owner.running:
        owner.stop()
        owner.start(at_once=True)

    def remove():
        owner.remove("mine.conf")
        owner.config_unreadable = False
        owner.stop()
        run.start_broker(owner)

    return remove


# The network.


def _break_links(run, pairs):
    network = run.world.network
    fault = run.rng.choice([network.cut, network.silence])
    for pair in pairs:
        fault(*pair)
    return lambda: [network.heal(*pair) for pair in pairs]


def break_link(run):
    in_use = [(bridge.owner, bridge.peer) for bridge in run.site.bridges()]
    return _break_links(run, [run.rng.choice([*in_use, run.rng.sample(sorted(run.world.hosts), 2)])])


def change_settings_in_an_outage(run):
    """A broker comes back with another password, which the fleet file gets only after that."""
    host, mend_link = run.any_host(), break_link(run)
    host.stop()
    host.login = host.login[0], f"secret {run.rng.randrange(3)} of {host.name}"
    run.start_broker(host)
    return lambda: (change_tuning(run), run.world.loop.after(run.rng.uniform(0, 2), mend_link))


def change_while_a_link_is_cut(run):
    """The change would reload a broker that holds a queue for the link."""
    if not (queueing := [each for each in run.site.bridges() if each.outgoing[1:] and not each.relay]):
        return None
    bridge, network = run.rng.choice(queueing), run.world.network
    network.cut(bridge.owner, bridge.peer)

    def change():
        if run.rng.random() < 0.5:
            run.world.hosts[bridge.owner].remove(OUR_FILE)
        else:
            run.visitors.append(run.world.subscribe(bridge.owner, run.rng.choice(FILTERS)))

    run.world.loop.after(run.rng.uniform(0, 2), change)
    return lambda: network.heal(bridge.owner, bridge.peer)


def cut_off_daemon(run):
    name = run.any_machine().name
    return _break_links(run, [(name, each) for each in run.rng.sample(sorted(run.world.hosts), run.rng.randint(1, 2))])


def partition(run):
    nodes = [*run.world.hosts, *run.site.machines]
    side = run.rng.sample(nodes, run.rng.randint(1, len(nodes) // 2))
    return _break_links(run, list(itertools.product(side, [node for node in nodes if node not in side])))


def _toggle(thing, switch):
    setattr(thing, switch, True)
    return lambda: setattr(thing, switch, False)


# Under these, no QoS 1 message may be lost.
CHANGES = (
    *(subscribe, subscribe, subscribe, unsubscribe, retain, change_latency, change_latency, change_standing_interest),
    *(pause, plan, apply, kill_daemon, kill_daemon_at_a_write, fill_disk, hang_driver, delete_acl_file),
    *(drain, rotate_logs, change_tuning),
)
# Nor under these, at default settings: plain bridges would keep every message.
OUTAGES = (
    *(break_link, break_link, restart_broker, restart_broker, shut_down_host, partition, cut_off_daemon),
    change_settings_in_an_outage,
)
FAULTS = (
    *CHANGES,
    *(fail_over, shut_down_host),
    *(remove_broker_from_the_file, teardown, lose_state, lose_state, stop_broker, stop_broker, kill_relay),
    *(delete_our_file, break_host, agent_lies, break_link, break_link, cut_off_daemon, partition, partition),
    *(change_while_a_link_is_cut, change_while_a_link_is_cut, lose_a_relay_while_paused, rename_broker, agent_lies),
)
# The same two for a fleet that the plugin routes.
ROUTED_OUTAGES = (*OUTAGES, lose_the_plugin)
ROUTED_FAULTS = (*FAULTS, *(lose_the_plugin, lose_the_plugin, lose_the_plugin_everywhere) * 2)
