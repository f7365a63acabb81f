# clients.sh DATACENTER: a publisher, and four subscribers that each move on to something else now and then.
datacenter=$1
topics="alerts/fire alerts/flood orders/eu orders/us prices/gold prices/oil stock/fra stock/iad stock/sin"
trap 'exit 0' TERM INT

random() { echo $(($(od -An -N2 -tu2 /dev/urandom) % $1)); }
one_of() { shift "$(random $#)"; echo "$1"; }
broker() { echo "$datacenter-$(one_of 1 2 3).$datacenter"; }

for _ in 1 2 3 4; do
    while true; do
        mosquitto_sub -h "$(broker)" -q 1 -t "$(one_of $topics alerts/+)" -W $((60 + $(random 180))) >/dev/null 2>&1
        sleep 1
    done &
done
while true; do
    mosquitto_pub -h "$(broker)" -q 1 -t "$(one_of $topics)" -m "$datacenter $(date +%T)" 2>/dev/null
    sleep 1
done &
wait
