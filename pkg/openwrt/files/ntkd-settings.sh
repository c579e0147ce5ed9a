# Finds and checks ntkd's settings, for the init script, the `ntkd` command and sysupgrade. It writes only to memory.
# No variable starts with NTKD_, since the daemon takes those for settings.
# shellcheck shell=dash disable=SC2034 # Those scripts read the variables.

# shellcheck source=pkg/openwrt/files/ntkd-uci.sh
. "${IPKG_INSTROOT-}/lib/ntkd/uci.sh"

ntkd_program=/usr/libexec/ntkd
ntkd_own_file=/etc/ntkd/ntkd.toml
ntkd_folder=/var/run/ntkd
# What the daemon reads: the last good settings from UCI, or a link to ntkd_own_file.
ntkd_in_force=$ntkd_folder/ntkd.toml
# The export that they were made from, and what `ntkd check` printed for them.
ntkd_good_export=$ntkd_folder/export
ntkd_good_listing=$ntkd_folder/listing
# Why the latest settings were not taken.
ntkd_refusal=$ntkd_folder/refusal
ntkd_draft=$ntkd_folder/draft.$$

# Prints the UCI settings. Unlike config_load, it does not pass over a line that it cannot parse.
ntkd_export() {
    [ ! -e /etc/config/ntkd ] || uci export ntkd || {
        echo "/etc/config/ntkd cannot be read" >&2
        return 1
    }
}

# Whether the TOML file has more than the package put there.
ntkd_own_file_has_settings() {
    grep -qsvE '^[[:space:]]*(#.*|state_dir *= *"/etc/ntkd/state"|socket *= *"/var/run/ntkd.sock")?[[:space:]]*$' \
        "$ntkd_own_file"
}

# Makes ntkd_draft from the export $1. Fails as ntkd_uci_to_toml does.
ntkd_make_draft() {
    local toml
    toml=$(ntkd_uci_to_toml "$1") || return
    mkdir -p "$ntkd_folder" && rm -f "$ntkd_draft" || return 1
    if [ -z "$toml" ]; then
        ln -s "$ntkd_own_file" "$ntkd_draft"
    elif ntkd_own_file_has_settings; then
        # To ignore either could drop a key_file, and open the mesh.
        echo "both /etc/config/ntkd and $ntkd_own_file have settings: move them all into one of the two" >&2
        return 1
    else
        printf '%s\n' "$toml" >"$ntkd_draft"
    fi
}

# Runs `ntkd check` on the draft, with any further arguments. Its errors name the place that the user has to edit.
ntkd_check_draft() {
    local error source=/etc/config/ntkd
    if [ -L "$ntkd_draft" ]; then
        source=$ntkd_own_file
    fi
    { error=$("$ntkd_program" check --config "$ntkd_draft" "$@" 2>&1 >&3); } 3>&1 && return
    error=$(printf '%s\n' "$error" | sed -e 's|^ntkd: ||' -e "s|$ntkd_draft|$source|")
    if [ -L "$ntkd_draft" ] && ntkd_own_file_has_settings; then
        printf '%s\n' "$error"
    else
        printf '%s\n' "$error" | sed \
            -e 's|put it below an \[\[interface\]\] line|put it in a section of type interface|' \
            -e 's|move it up, above the first \[\[interface\]\] line|put it in the section of type ntkd|' \
            -e "s|as in name = \"eth0\"|as in option name 'mesh'|" \
            -e "s|as in .ntkd run eth0.*|as in list interfaces 'mesh' in /etc/config/ntkd|"
    fi >&2
    return 1
}

# Reads what `ntkd check` printed, and prints the paths that the keys matching $1 have.
ntkd_paths() {
    local path
    sed -nE "s/^($1) = \"(.*)\"\$/\\2/p" | sed 's/\\"/"/g' | while IFS= read -r path; do
        # The daemon starts in /.
        [ "$path" = off ] || printf '/%b\n' "${path#/}"
    done
}

# Prints a warning if the firewall offloads flows, and fails if not. flow_offloading_hw does nothing by itself.
ntkd_offloading_warning() {
    case $(uci -q get 'firewall.@defaults[0].flow_offloading') in
    '' | 0 | off | no | false | disabled) return 1 ;;
    esac
    echo "flow offloading can keep connections on a route that ntkd has replaced:" \
        "set flow_offloading to 0 in /etc/config/firewall"
}

# Prints the socket of the daemon that procd runs.
ntkd_socket() {
    [ -f "$ntkd_good_listing" ] && ntkd_paths socket <"$ntkd_good_listing"
}
