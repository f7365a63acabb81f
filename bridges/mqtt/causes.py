"""Why a login has failed, in an operator's words, and what to do about it."""

from bridges.address import Address

REFUSED = "it refuses the user name or password"
CLOSES = "it closes the connection"
OLDER_AGENT = "its agent is refused, because it is of an older release than the daemon"
NEWER_AGENT = "its agent is refused, because it is of a newer release than the daemon"
_ENDED = "EOF", "reset by peer", "Broken pipe"
_CAUSES = (
    (("mismatch",), "its certificate does not name {host}"),
    (("has expired",), "its certificate has expired"),
    (("not yet valid",), "its certificate is not valid yet"),
    (("CERTIFICATE_VERIFY_FAILED",), "its certificate is not signed by the CA in tls.ca"),
    (("ALERT_CERTIFICATE", "ALERT_UNKNOWN_CA", "ALERT_BAD_CERTIFICATE"), "it wants another client certificate"),
    (("WRONG_VERSION_NUMBER",), "it does not speak TLS on this port"),
    (("Not authorized", "Bad user name"), REFUSED),
    (("Server busy", "Quota exceeded"), "it has too many connections"),
    (("was lost", *_ENDED), f"{CLOSES}; if it runs, see whether it wants TLS or another client certificate"),
)
# A cause may have come from an agent, as text. So its remedy is found by its words.
_REMEDIES = (
    (("`use_username_as_clientid`",), "Then put that listener in its `address`."),
    (("its agent is not connected",), "Start its agent, or see the agent's log for why it does not get through."),
    ((OLDER_AGENT,), "Upgrade Bridgewright on its host, and restart the agent. Its bridges run on meanwhile."),
    (
        (NEWER_AGENT,),
        "Upgrade Bridgewright on the daemon's host, and restart the daemon. The bridges run on meanwhile.",
    ),
    (("its agent cannot connect",), "Start the broker, or correct the agent's `--broker`."),
    ((REFUSED,), "Make its `security` in the fleet file agree with the broker's accounts, and send the daemon SIGHUP."),
    (("its certificate has", "its certificate is not valid"), "Renew the certificate, or correct the clock."),
    (("its certificate does",), "Use a name in `address` that the certificate has, or issue another."),
    (("its certificate is",), "Put its CA in `security.tls.ca`."),
    (("it wants another client",), "Give `security.tls` a `cert` and `key` that the broker's `cafile` vouches for."),
    (("too many connections",), "Raise its `max_connections` or `global_max_clients`."),
    ((CLOSES, "speak TLS"), "Check that it runs, that `security.tls` fits its listener, and its `max_connections`."),
    (("in time", "timed out", "unreachable", "No route"), "Check the network, and that its host is up."),
    (("not known", "name resolution", "No address"), "Correct the name in its `address`, or the name server."),
)


def cause_of(text: str, address: Address, *, with_tls: bool) -> str:
    """Translates a library's message about a failed connect into one that an operator can act on."""
    if with_tls and any(sign in text for sign in _ENDED):
        return f"{CLOSES} before TLS begins, so it does not speak TLS on this port, or is down behind a proxy"
    found = (cause.format(host=address.host) for signs, cause in _CAUSES if any(sign in text for sign in signs))
    return next(found, text)


def remedy_for(cause: str) -> str:
    found = (remedy for signs, remedy in _REMEDIES if any(sign in cause for sign in signs))
    return next(found, "Start it, or correct its `address`.")
