"""The config lines that discovery needs on a broker."""

from dataclasses import dataclass

# Naming any log_type turns off the default ones, so they are named too.
LOG_TYPES = tuple(
    f"log_type {kind}" for kind in ("error", "warning", "notice", "information", "subscribe", "unsubscribe")
)
SYS_INTERVAL = "sys_interval 2"
ALL_LINES = ("log_dest topic", *LOG_TYPES, "connection_messages true", SYS_INTERVAL)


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
        lines = [] if self.any_line else ["log_dest topic"]
        if not self.subscribe and not self.unsubscribe:
            lines += LOG_TYPES
        else:
            lines += ["log_type subscribe"] * (not self.subscribe) + ["log_type unsubscribe"] * (not self.unsubscribe)
            lines += ["log_type notice"] * (not self.connect)
        lines += ["connection_messages true"] * (not self.connect) + [SYS_INTERVAL] * (not self.sys)
        return tuple(lines)

    @property
    def remedy(self) -> str:
        add = f"Add these lines to its config and send it SIGHUP: {'; '.join(self.lacking)}."
        if self.sys or self.any_line:
            return add
        return f"{add} If it has an acl_file, that needs `topic read $SYS/#`."
