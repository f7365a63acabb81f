"""The log lines that differ between versions."""

LOG_TOPICS = {
    "error": "$SYS/broker/log/E",
    "notice": "$SYS/broker/log/N",
    "information": "$SYS/broker/log/I",
    "subscribe": "$SYS/broker/log/M/subscribe",
    "unsubscribe": "$SYS/broker/log/M/unsubscribe",
}
FULL_VERSIONS = {"2.0": "2.0.11", "2.1": "2.1.2"}
_ENDINGS = {
    "2.0": {
        "disconnect": "Client {id} disconnected.",
        "closed": "Client {id} closed its connection.",
        "timeout": "Client {id} has exceeded timeout, disconnecting.",
        "refused": "Client <unknown> disconnected, not authorised.",
        "takeover": "Client {id} already connected, closing old connection.",
    },
    "2.1": {
        "disconnect": "Client {id} [{address}] disconnected.",
        "closed": "Client {id} [{address}] disconnected: connection closed by client.",
        "timeout": "Client {id} [{address}] disconnected: exceeded timeout.",
        "refused": "Client {id} [{address}] disconnected: not authorised.",
        "takeover": "Client {id} [{address}] disconnected: session taken over.",
    },
}


def connected(version, hello, address):
    protocol = 5 if hello.mqtt5 else 2 if version == "2.0" else 4
    user = f", u'{hello.username}'" if hello.username else ""
    flags = f"p{protocol}, c{hello.clean:d}, k{hello.keepalive}{user}"
    return f"New {'bridge' if hello.try_private else 'client'} connected from {address} as {hello.client_id} ({flags})."


def ended(version, how, client_id, address):
    """The log type, and the line."""
    kind = "error" if (version, how) == ("2.0", "takeover") else "notice"
    return kind, _ENDINGS[version][how].format(id=client_id, address=address)
