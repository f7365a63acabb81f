"""The config lines that discovery needs on a broker."""

from dataclasses import dataclass

from bridges.mosquitto import loglines

# Naming any log_type turns off the default ones, so they are named too.
LOG_TYPES = tuple(
    f"log_type {kind}" for kind in ("error", "warning", "notice", "information", "subscribe", "unsubscribe")
)
SYS_INTERVAL = "sys_interval 2"
ALL_LINES = ("log_dest topic", *LOG_TYPES, "connection_messages true", SYS_INTERVAL)
HOW_TO_LIST = "let our user read the journal (group `systemd-journal`), or name the file of its output in `stdout`"


@dataclass
class Evidence:
    """What a broker showed when we subscribed, unsubscribed and connected in order to see it logged."""

    sys: bool = False
    any_line: bool = False
    subscribe: bool = False
    unsubscribe: bool = False
    connect: bool = False

    @property
    def lacking(self) -> tuple[str, ...]:
        if all(vars(self).values()):
            return ()  # each scrape asks this of every broker
        if self.subscribe or self.unsubscribe:
            log_types = {"subscribe": self.subscribe, "unsubscribe": self.unsubscribe, "notice": self.connect}
            logged = {f"log_type {kind}": seen for kind, seen in log_types.items()}
        else:
            logged = dict.fromkeys(LOG_TYPES, False)
        in_force = {
            "log_dest topic": self.any_line,
            **logged,
            "connection_messages true": self.connect,
            SYS_INTERVAL: self.sys,
        }
        return tuple(line for line, seen in in_force.items() if not seen)

    @property
    def remedy(self) -> str:
        add = f"Add these lines to its config and send it SIGHUP: {'; '.join(self.lacking)}."
        if self.sys or self.any_line:
            return add
        return f"{add} If it has an acl_file, that needs `topic read $SYS/#`."


class LoggingCheck:
    """Looks for the log lines of a subscription to `marker`, of its end, and of a connection under `second_id`."""

    def __init__(self, client_id: str, marker: str) -> None:
        self._id, self.marker, self.second_id = client_id, marker, f"{client_id}:check"
        self.evidence = Evidence()

    def on_line(self, line: bytes) -> int | None:
        """Returns how many fields the broker's timestamps have, if this line shows that."""
        self.evidence.any_line = True
        self.evidence.subscribe |= line.endswith(f"{self._id} 1 {self.marker}".encode())
        self.evidence.unsubscribe |= line.endswith(f"{self._id} {self.marker}".encode())
        self.evidence.connect |= f" as {self.second_id} (".encode() in line
        return loglines.timestamp_fields(line, f"{self._id} 1 {loglines.LOG_ROOT}#")
