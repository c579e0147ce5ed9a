# Turns what `uci export ntkd` prints into ntkd's TOML. ntkd reads numbers, switches and lists from text, so every
# value becomes one string, and ntkd itself judges the keys and values.
# shellcheck shell=dash

# Prints $1 as a TOML string.
ntkd_quote() {
    case $1 in
    *[!A-Za-z0-9_.,:/=-]*) ;;
    *) printf '"%s"' "$1" && return ;;
    esac
    # Unlike `awk -v`, the environment leaves backslashes alone.
    text=$1 awk 'BEGIN {
        for (code = 1; code < 32; code++) escaped[sprintf("%c", code)] = sprintf("\\u%04x", code)
        escaped["\177"] = "\\u007f"; escaped["\""] = "\\\""; escaped["\\"] = "\\\\"
        text = ENVIRON["text"]
        for (at = 1; at <= length(text); at++) {
            letter = substr(text, at, 1)
            quoted = quoted ((letter in escaped) ? escaped[letter] : letter)
        }
        printf "\"%s\"", quoted
    }'
}

# Sets `device` to what the name $1 stands for. A logical interface that has no device yet gets the suffix $2, whose
# colon no device can have in its name. The daemon then runs, and lists the interface as missing.
ntkd_find_device() {
    case $1 in
    device:?*) device=${1#device:} && return ;;
    *[!A-Za-z0-9_]*) device=$1 && return ;;
    esac
    network_get_device device "$1" && return
    [ "$(uci -q get "network.$1")" = interface ] || { device=$1 && return; }

    # It is down. With any other protocol, such as PPPoE, the device below it is not the one that was meant.
    case $(uci -q get "network.$1.proto") in
    '' | none | static | dhcp | dhcpv6)
        network_get_physdev device "$1" && return
        device=$(uci -q get "network.$1.device")
        case $device in '' | @*) ;; *) return ;; esac
        ;;
    esac
    device=$(printf "%.$((15 - ${#2}))s%s" "$1" "$2")
}

# Sets `value` to the list $2 of the setting $1, with devices in place of logical interfaces.
ntkd_with_devices() {
    local word device IFS="$IFS,"
    value=
    for word in $2; do
        case $1/$word in
        */) continue ;;
        announce/[Ii]nterface:?*) ntkd_find_device "${word#*:}" :off && word=interface:$device ;;
        announce/*) ;;
        lan/*) ntkd_find_device "$word" :off && word=$device ;;
        *) ntkd_find_device "$word" :down && word=$device ;;
        esac
        value=${value:+$value,}$word
    done
}

# Prints the TOML for the export $1, or nothing if that has no setting. Fails with 1 after a message, or with 10 if the
# service is switched off. (2 is the shell's own, for a syntax error.)
# shellcheck disable=SC2317 # The export calls package, config, option and list.
ntkd_uci_to_toml() (
    set -f
    # shellcheck source=/dev/null
    . /lib/functions/network.sh
    kind='' section='' lines='' key='' value='' general='' tables='' has_general='' is_off=''

    refuse() {
        printf '/etc/config/ntkd: %s\n' "$1" >&2
        exit 1
    }

    end_option() {
        # To UCI, an empty option is one that is not set.
        [ -n "$value" ] || return 0
        case $kind/$key in
        ntkd/enabled)
            case $value in
            1 | on | yes | true | enabled) ;;
            0 | off | no | false | disabled) is_off=1 ;;
            *) refuse "enabled: \"$value\" is neither 1 nor 0" ;;
            esac
            value='' && return
            ;;
        ntkd/interface) refuse "interface: there is no such setting: did you mean interfaces?" ;;
        ntkd/gateway | ntkd/key_optional | ntkd/internal_addresses | ntkd/signed | ntkd/replace_babeld | \
            ntkd/forwarding_test | ntkd/gateway_backup | ntkd/firewall | ntkd/dhcp)
            case $value in enabled) value=1 ;; disabled) value=0 ;; esac
            ;;
        ntkd/interfaces | ntkd/gateway_interfaces | ntkd/lan | ntkd/announce) ntkd_with_devices "$key" "$value" ;;
        interface/name)
            case $value in *[,\ ]*) refuse "name: \"$value\" is not one name: give each its own section" ;; esac
            ntkd_with_devices name "$value"
            section=
            ;;
        esac
        lines="$lines$key = $(ntkd_quote "$value")
"
        value=
    }

    end_section() {
        end_option
        case $kind in
        ntkd) general=$lines ;;
        interface)
            key=name value=$section
            end_option
            tables="$tables
[[interface]]
$lines"
            ;;
        esac
        lines='' key=''
    }

    package() { :; }

    config() {
        end_section
        kind=$1 section=${2-}
        case $kind in
        ntkd)
            [ -z "$has_general" ] || refuse "there are two sections of type ntkd: merge them"
            has_general=1
            ;;
        interface) ;;
        *) refuse "config $kind: there is no such type of section: write ntkd or interface" ;;
        esac
    }

    option() {
        end_option
        key=$1 value=$2
    }

    # An export has the items of a list one after another.
    list() {
        [ "$1" = "$key" ] || { option "$@" && return; }
        case $key in key_file | state_dir | socket) refuse "$key: it is one path, not a list" ;; esac
        # A title or a URL may hold a comma.
        local between=,
        [ "$key" != services ] || between='
'
        [ -z "$2" ] || value=${value:+$value$between}$2
    }

    # The export is written to be read by a shell, with its values quoted.
    eval "$1"
    end_section
    [ -z "$is_off" ] || exit 10
    [ -n "$general$tables" ] || exit 0

    printf '# Made from /etc/config/ntkd. Changes to this file are lost.\n%s' "$general"
    printf %s "$general" | grep -q '^state_dir = ' || echo 'state_dir = "/etc/ntkd/state"'
    printf %s "$general" | grep -q '^socket = ' || echo 'socket = "/var/run/ntkd.sock"'
    if printf %s "$general" | grep -q '^dhcp = '; then
        # The system's dnsmasq serves the LANs. /etc/resolv.conf names that, which would ask ntkd back.
        printf %s "$general" | grep -q '^dhcp_leases = ' || echo 'dhcp_leases = "/tmp/dhcp.leases"'
        printf %s "$general" | grep -q '^resolv_file = ' || echo 'resolv_file = "/tmp/resolv.conf.d/resolv.conf.auto"'
    fi
    printf %s "$tables"
)
