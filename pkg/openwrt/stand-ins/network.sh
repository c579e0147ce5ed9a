# Stands in for /lib/functions/network.sh. The test writes what netifd would say to /tmp/netifd/INTERFACE.FIELD.
# netifd gives an interface's l3_device only while it is up.
# shellcheck shell=dash

netifd_field() {
    unset "$1"
    [ -f "/tmp/netifd/$2" ] && read -r "${1?}" <"/tmp/netifd/$2"
}

network_get_device() { netifd_field "$1" "$2.l3_device"; }
network_get_physdev() { netifd_field "$1" "$2.device"; }
