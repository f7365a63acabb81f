# Runs the agent in its container, and then ends its relays.
#
# On a host, relays outlive the agent. Here they would be killed with the container, and lose what they have queued
# since they last saved it. Told to end, they save it, and the next agent starts them again.

"$@" &
agent=$!
trap 'kill "$agent"' TERM INT
while wait "$agent"; status=$?; kill -0 "$agent" 2>/dev/null; do :; done

# The broker's container shares its processes with this one, but not its mounts.
end_others() {
    found=1
    for process in /proc/[0-9]*; do
        if [ "$process" != "/proc/$$" ] && [ "$process/ns/mnt" -ef "/proc/$$/ns/mnt" ]; then
            kill "${process#/proc/}" 2>/dev/null && found=0
        fi
    done
    return $found
}
# A shell from `docker exec` ignores the signal, and must not keep the container from ending.
for _ in $(seq 100); do
    end_others || break
    sleep 0.2
done
exit "$status"
