# Puts the plugin where the lab's brokers load it from, or says why they run without it.
set -e

# The plugin refuses an unknown option, so this broker ends just after it has tried to load it.
load_error() {
    printf 'global_plugin /opt/plugin/bridgewright-plugin.so\nplugin_opt_trial true\n' >/tmp/trial.conf
    mosquitto -c /tmp/trial.conf 2>&1 | grep -o 'Load error.*'
}

rm -f /mosquitto/plugin/*
if [ "$PLUGIN" = no ]; then
    echo "The lab runs without the plugin, because PLUGIN is no."
elif mosquitto -h | grep -q 'mosquitto version 2\.0'; then
    echo "The lab runs without the plugin, because that needs Mosquitto 2.1."
elif [ ! -e /opt/plugin/bridgewright-plugin.conf ]; then
    echo "The lab runs without the plugin, because it could not be compiled; see the output of the image's build."
elif error=$(load_error); then
    echo "The lab runs without the plugin, because this image's broker refuses it. $error"
else
    cp /opt/plugin/* /mosquitto/plugin/
    echo "The lab runs with the plugin."
fi
