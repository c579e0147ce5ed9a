# Sets up OpenWrt's own dnsmasq, odhcpd and firewall for the options `dhcp` and `firewall`, and undoes that.
# The section dhcp.ntkd records each change, so that what the owner has set is never removed.
# shellcheck shell=dash

# uci quotes a list's item that has spaces.
ntkd_option() { uci -q get "ntkd.@ntkd[0].$1" | tr ",'" '  '; }

# Whether the listing $1, from `ntkd check`, has the switch $2 on.
ntkd_is_on() { grep -qsx "$2 = true" "$1"; }

# Prints the sections of the type $2 in the file $1 whose option $3 has the word $4.
ntkd_sections_with() {
    local at=0
    while uci -q get "$1.@$2[$at]" >/dev/null; do
        case " $(uci -q get "$1.@$2[$at].$3") " in *" $4 "*) echo "$1.@$2[$at]" ;; esac
        at=$((at + 1))
    done
}

# Prints the names of the mesh's interfaces, as the owner has written them.
ntkd_mesh_words() {
    local at=0 section
    ntkd_option interfaces
    while section=$(uci -q show "ntkd.@interface[$at]"); do
        section=${section%%=*}
        uci -q get "ntkd.@interface[$at].name" || echo "${section#ntkd.}"
        at=$((at + 1))
    done
}

# These print changes: `section NAME TYPE`, `add OPTION ITEM` for a list, and `set OPTION VALUE`.
ntkd_dhcp_changes() {
    local domain zone lan section relay='127.0.0.1#28278' dnsmasq='dhcp.@dnsmasq[0]'
    domain=$(sed -n 's/^domain = "\(.*\)"$/\1/p' "$1")
    # A build without names answers no queries.
    if [ -n "$domain" ] && uci -q get "$dnsmasq" >/dev/null; then
        for zone in "$domain" 10.in-addr.arpa 172.in-addr.arpa d.f.ip6.arpa; do
            echo "add $dnsmasq.server /$zone/$relay"
        done
        echo "add $dnsmasq.server $relay"
        echo "add $dnsmasq.rebind_domain $domain"
    fi
    for lan in $(ntkd_option lan); do
        # Otherwise odhcpd gives no default route to a LAN that has only unique local addresses.
        for section in $(ntkd_sections_with dhcp dhcp interface "$lan"); do echo "set $section.ra_default 2"; done
    done
}

# Prints a section of the firewall's, from its name, its type, and pairs of an option and its value.
ntkd_firewall_section() {
    local section=firewall.ntkd_$1
    echo "section $section $2"
    shift 2
    while [ $# -gt 0 ]; do
        echo "set $section.$1 $2"
        shift 2
    done
}

ntkd_firewall_changes() {
    local word section zone count=0
    ntkd_firewall_section zone zone name ntkd input REJECT output ACCEPT forward ACCEPT mtu_fix 1
    for word in $(ntkd_mesh_words) 'ntk*'; do
        case $(uci -q get "network.$word") in
        interface) echo "add firewall.ntkd_zone.network $word" ;;
        *) echo "add firewall.ntkd_zone.device ${word#device:}" | sed 's/[*?].*/+/' ;;
        esac
    done
    ntkd_firewall_section udp rule name ntkd src ntkd proto udp dest_port 28275-28278 target ACCEPT
    ntkd_firewall_section tcp rule name ntkd-dns src ntkd proto tcp dest_port 28278 target ACCEPT
    ntkd_firewall_section icmp rule name ntkd-icmp src ntkd proto icmp target ACCEPT
    for word in $(ntkd_option lan); do
        for section in $(ntkd_sections_with firewall zone network "$word"); do
            zone=$(uci -q get "$section.name") count=$((count + 1))
            # ntkd's own table keeps the mesh out of a LAN that is private or not announced.
            ntkd_firewall_section "from$count" forwarding src "$zone" dest ntkd
            ntkd_firewall_section "to$count" forwarding src ntkd dest "$zone"
        done
    done
    if ntkd_is_on "$1" gateway; then
        ntkd_firewall_section wan forwarding src ntkd dest wan
    fi
}

ntkd_undo_changes() {
    local entry place value
    for entry in $(uci -q get dhcp.ntkd.undo); do
        place=${entry#*:} && place=${place%%=*} value=${entry#*=}
        case ${entry%%:*}/$value in
        add/*) uci -q del_list "$place=$value" ;;
        */) uci -q delete "$place" ;;
        *) uci -q set "$place=$value" ;;
        esac
    done
    uci -q delete dhcp.ntkd
}

# Makes the changes on standard input.
ntkd_make_changes() {
    local kind place value old
    while read -r kind place value; do
        old=$(uci -q get "$place")
        case $kind/" $old " in
        add/*" $value "*) continue ;;
        add/*) uci add_list "$place=$value" && old=$value ;;
        *) uci set "$place=$value" ;;
        esac
        # What is inside a section of ours goes with it.
        case $place in firewall.ntkd_*.*) ;; *) uci add_list "dhcp.ntkd.undo=$kind:$place=$old" ;; esac
    done
}

# Brings the system's settings into line with the listing $1. It writes to flash only if they have to change.
ntkd_set_up_system() (
    set -f
    changes=$(
        ! ntkd_is_on "$1" dhcp || ntkd_dhcp_changes "$1"
        ! ntkd_is_on "$1" firewall || [ ! -e /etc/config/firewall ] || ntkd_firewall_changes "$1"
    )
    sum=${changes:+$(echo "$changes" | md5sum | cut -c-32)}
    [ "$sum" != "$(uci -q get dhcp.ntkd.sum)" ] || exit 0
    if [ -n "$(uci -q changes dhcp)$(uci -q changes firewall)" ]; then
        echo "dnsmasq and the firewall are left as they are, since they have uncommitted changes: commit those, and reload"
        exit 1
    fi
    ntkd_undo_changes
    if [ -n "$changes" ]; then
        [ -e /etc/config/dhcp ] || : >/etc/config/dhcp
        uci set dhcp.ntkd=ntkd && uci set "dhcp.ntkd.sum=$sum" && echo "$changes" | ntkd_make_changes
    fi
    uci -q commit dhcp
    uci -q commit firewall
    for service in dnsmasq odhcpd firewall; do
        [ ! -x "/etc/init.d/$service" ] || "/etc/init.d/$service" reload >/dev/null 2>&1
    done
    exit 0
)
