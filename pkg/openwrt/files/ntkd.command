#!/bin/sh
# The `ntkd` command on OpenWrt. It runs the program, and has `check`, `reload` and the queries go by UCI.
# shellcheck shell=dash

# shellcheck source=pkg/openwrt/files/ntkd-settings.sh
. /lib/ntkd/settings.sh

# The firewall may have changed since the init script looked.
warn_of_offloading() {
    local warning
    warning=$(ntkd_offloading_warning) && printf 'ntkd: %s\n' "$warning" >&2
}

check() {
    local exported fault
    warn_of_offloading
    trap 'rm -f "$ntkd_draft"' EXIT
    fault=$({ exported=$(ntkd_export) && ntkd_make_draft "$exported" && ntkd_check_draft "$@"; } 2>&1 >&4)
    case $? in
    0) exit ;;
    10) fault="it is switched off in /etc/config/ntkd" ;;
    esac
    printf 'ntkd: %s\n' "$fault" >&2
    exit 1
} 4>&1

# Whether the daemon reads /etc/ntkd/ntkd.toml itself, and is to go on doing so.
uses_own_file() {
    local exported toml
    [ -L "$ntkd_in_force" ] && exported=$(ntkd_export) && toml=$(ntkd_uci_to_toml "$exported") && [ -z "$toml" ]
} 2>/dev/null

case " $* " in
*" --config"* | *" --help "* | *" -h "* | " run "*) exec "$ntkd_program" "$@" ;;
" check "*) shift && check "$@" ;;
" reload " | " reload --json ")
    uses_own_file || exec /etc/init.d/ntkd "$@"
    rm -f "$ntkd_refusal"
    ;;
" status ")
    # reload_config prints nothing, and the daemon has never seen the bad settings.
    [ ! -s "$ntkd_refusal" ] || printf 'ntkd: the latest settings are not in force: %s\n' "$(cat "$ntkd_refusal")" >&2
    warn_of_offloading
    ;;
esac

if [ -z "${NTKD_SOCKET-}" ] && [ ! -L "$ntkd_in_force" ] && NTKD_SOCKET=$(ntkd_socket); then
    export NTKD_SOCKET
fi
exec "$ntkd_program" "$@"
