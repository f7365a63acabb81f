# Sourced. Downloads packages as any user, with apt's state kept in a scratch directory.

# private_apt SCRATCH [SOURCE-LINE] -- PACKAGE...: the packages and all they depend on, in SCRATCH/archives.
private_apt() {
    local scratch=$1 options=()
    mkdir -p "$scratch"/{lists,archives}/partial "$scratch/none"
    touch "$scratch/status"
    if [ "$2" != -- ]; then
        echo "$2" >"$scratch/sources.list"
        options=(-o "Dir::Etc::SourceList=$scratch/sources.list" -o "Dir::Etc::SourceParts=$scratch/none")
        shift
    fi
    shift 2
    # The system's hooks clean the system's cache, which is not ours to touch.
    printf '#clear %s;\n' APT::Update::Pre-Invoke APT::Update::Post-Invoke APT::Update::Post-Invoke-Success \
        >"$scratch/apt.conf"
    options+=(-qq -c "$scratch/apt.conf" -o "Dir::Cache=$scratch" -o "Dir::State::Lists=$scratch/lists"
        -o "Dir::State::status=$scratch/status" -o "APT::Sandbox::User=$(id -un)" -o Debug::NoLocking=true)
    # One unreachable third-party source fails the update, yet the packages may all be there.
    apt-get "${options[@]}" update 2>"$scratch/update.log" || true
    apt-get "${options[@]}" install --yes --download-only --no-install-recommends "$@" >/dev/null ||
        { cat "$scratch/update.log" >&2; return 1; }
}

# debian_source SUITE: a source line for it. It fails if this system is not Debian and DEBIAN_MIRROR is not set.
debian_source() {
    local mirror=${DEBIAN_MIRROR:-$(debian_mirror)}
    [ -n "$mirror" ] && echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main"
}

debian_mirror() {
    local ID VERSION_CODENAME
    source /etc/os-release
    [ "$ID" = debian ] || return 0
    apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' |
        awk -v suite="${VERSION_CODENAME:-sid}" '$1 == suite && !found++ { print $2 }'
}
