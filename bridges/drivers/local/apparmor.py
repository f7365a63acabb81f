"""Ubuntu 25.04 and later confine the mosquitto program with AppArmor, and so our relays and config checks too."""

from pathlib import Path

PROFILE = Path("/etc/apparmor.d/mosquitto")
ADDITIONS = Path("/etc/apparmor.d/local/mosquitto")
CHECK_PREFIX = "bridgewright-check-"  # of the directories in which a copy of the broker's config is checked


def hint(places: str) -> str:
    """To end an error with. AppArmor's refusal looks like any other, so it can only be suspected."""
    if not PROFILE.exists():
        return ""
    return (
        f"; if AppArmor forbids it, add `{places}/{{,**}} rwk,` to {ADDITIONS} and run `apparmor_parser -r {PROFILE}`"
    )
