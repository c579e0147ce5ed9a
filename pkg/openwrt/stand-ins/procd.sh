# Stands in for procd and its shell functions, for one service with one instance. It keeps their state in /tmp/procd.
# As procd does, it stops an instance that is not declared again, restarts one whose command, variables or files have
# changed, and does not wait for either. Unlike procd, it respawns with no pause.
# shellcheck shell=dash

procd=/tmp/procd

procd_open_service() {
    mkdir -p $procd
    rm -f $procd/declared
}

procd_open_instance() { : >$procd/declared; }
procd_close_instance() { :; }

procd_set_param() {
    case $1 in
    command | env | respawn | term_timeout | stderr) echo "$*" ;;
    file) echo "file $(md5sum "$2")" ;;
    *) echo "the stand-in for procd knows no $1" >&2 && exit 1 ;;
    esac >>$procd/declared
}

procd_add_reload_trigger() { echo "config.change/$1 /etc/init.d/ntkd reload" >>$procd/triggers; }

procd_add_raw_trigger() {
    local event="$1"
    shift 2
    echo "$event $*" >>$procd/triggers
}

procd_running() { [ -e $procd/pid ]; }

procd_end_instance() {
    rm -f $procd/instance
    [ ! -e $procd/pid ] || kill "$(cat $procd/pid)"
}

procd_send_signal() { kill -"$3" "$(cat $procd/pid)"; }

procd_kill() {
    rm -f $procd/triggers
    procd_end_instance
}

procd_param() { sed -n "s/^$1 //p" $procd/instance; }

procd_supervise() {
    local crashes=0 retries
    cd / || return
    while [ -e $procd/instance ]; do
        local log=/dev/null
        [ "$(procd_param stderr)" != 1 ] || log=/tmp/log
        # shellcheck disable=SC2046 # The words have no spaces.
        env -i $(procd_param env) $(procd_param command) 2>>$log &
        echo $! >$procd/pid
        wait $!
        rm $procd/pid
        if [ -e $procd/restart ]; then
            rm $procd/restart
        elif [ -e $procd/instance ]; then
            # With no numbers it gives up after five crashes, and with 0 for the last one never.
            retries=$(procd_param respawn | cut -d' ' -f3) crashes=$((crashes + 1))
            grep -q ^respawn $procd/instance || break
            [ "${retries:=5}" = 0 ] || [ $crashes -le "$retries" ] || break
        fi
    done
    rm $procd/supervised
}

procd_close_service() {
    : >$procd/triggers
    service_triggers
    if [ ! -e $procd/declared ]; then
        procd_end_instance
    elif [ ! -e $procd/supervised ]; then
        mv $procd/declared $procd/instance
        : >$procd/supervised
        (
            # No descriptor of the caller's may stay open.
            exec </dev/null >/dev/null 2>&1
            procd_supervise
        ) &
        until procd_running || [ ! -e $procd/supervised ]; do :; done
    elif ! cmp -s $procd/declared $procd/instance; then
        mv $procd/declared $procd/instance
        : >$procd/restart
        kill "$(cat $procd/pid)"
    fi
}
