# shellcheck shell=bash disable=SC2034
# What all services share: settings, processes, waits and certificates.
#
# The file of a service defines `url`, `install_service`, `start_service` and `is_ready`. They run
# with $service set to its name and $dir to its folder, and start their processes with `launch`.

service=
dir=
base=${NEXXUS_SERVICES_PORT:-21000}
state=$(realpath -m "${NEXXUS_SERVICES_DIR:-/tmp/nexxus-services-$(id -u)-$base}")
cache=${NEXXUS_SERVICES_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/nexxus}
certificates=$state/tls
password=nexxus-test-password
wait_seconds=300
stop_signal=TERM
kill_signal=KILL
tls=false
[ "${NEXXUS_SERVICES_TLS:-0}" = 0 ] || tls=true

# Elasticsearch and PostgreSQL refuse to run as root.
unprivileged=()
[ "$(id -u)" != 0 ] || unprivileged=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)

fail() {
    echo "error: ${service:+$service: }$*" >&2
    exit 1
}

[[ $base =~ ^[1-9][0-9]{3,4}$ ]] || fail "NEXXUS_SERVICES_PORT is '$base', which is not a port"

quoted() { printf "'%s'" "${1//\'/\'\\\'\'}"; }

# need COMMAND PACKAGE: installs the package unless the command is there.
need() { command -v "$1" >/dev/null || "$(dirname "${BASH_SOURCE[0]}")/../packages" "$2"; }

hand_over() {
    [ "$(id -u)" = 0 ] || return 0
    chown -R "nobody:$(id -g nobody)" "$dir"
    "${unprivileged[@]}" test -w "$dir" ||
        fail "the user nobody cannot reach $dir; set NEXXUS_SERVICES_DIR to a folder in /tmp"
}

prepare_state() {
    (umask 022 && mkdir -p "$state")
    [ -O "$state" ] || fail "$state belongs to another user; set NEXXUS_SERVICES_DIR"
    chmod go+x "$state"
    need pgrep procps
    if $tls && [ ! -f "$certificates/cert.pem" ]; then
        need openssl openssl
        mkdir -p "$certificates"
        make_certificate -subj /CN=nexxus-test-ca -keyout ca.key -out ca.pem
        make_certificate -subj /CN=localhost -CA ca.pem -CAkey ca.key -keyout key.pem -out cert.pem \
            -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,IP:127.0.0.1
    fi
}

make_certificate() (
    cd "$certificates" || exit
    output=$(openssl req -x509 -newkey rsa:2048 -nodes -days 30 "$@" 2>&1) || fail "$output"
)

port_is_open() { (: <>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

# When a live process began. With the id it names a process for good: ids are used again.
birth_of() {
    local stat fields
    stat=$(cat "/proc/$1/stat" 2>/dev/null) || return 1
    read -ra fields <<<"${stat##*) }"
    [ "${fields[0]}" != Z ] && echo "${fields[19]}"
}

is_alive() {
    local pid birth
    read -r pid birth <"$1" && [ "$(birth_of "$pid")" = "$birth" ]
}

is_gone() { ! is_alive "$1"; }

is_running() {
    local record
    for record in "$dir"/*.process; do
        [ -f "$record" ] && is_alive "$record" || return 1
    done
}

# launch NAME PORT COMMAND...: starts a detached process that is to listen on the port.
launch() {
    local name=$1 port=$2
    shift 2
    ! port_is_open "$port" || fail "port $port is taken; set NEXXUS_SERVICES_PORT"
    setsid "$@" </dev/null >>"$dir/$name.log" 2>&1 &
    echo "$! $(birth_of $! || echo never)" >"$dir/$name.process"
}

# end_processes stop|kill: ends what `launch` started, last name first.
end_processes() {
    local records=("$dir"/*.process) index record pid deadline
    for ((index = ${#records[@]} - 1; index >= 0; index--)); do
        record=${records[index]}
        [ -f "$record" ] || continue
        read -r pid _ <"$record"
        if [ "$1" = stop ] && is_alive "$record"; then
            kill "-$stop_signal" "$pid" 2>/dev/null || true
            deadline=$((SECONDS + 60))
            until is_gone "$record" || [ $SECONDS -ge $deadline ]; do sleep 0.05; done
        fi
        if is_alive "$record"; then
            kill "-$kill_signal" -- "-$pid" 2>/dev/null || true
            deadline=$((SECONDS + 60))
            until is_gone "$record" && ! group_is_alive "$pid"; do
                [ $SECONDS -lt $deadline ] || fail "process $pid does not end"
                sleep 0.05
            done
        fi
        rm -f "$record"
    done
}

# A process that has ended keeps its ports until its last thread has too.
group_is_alive() { pgrep --pgroup "$1" --lightweight --runstates D,R,S >/dev/null; }

# wait_until WHAT COMMAND...: gives up, showing the logs, when time is up or the service has died.
wait_until() {
    local what=$1 deadline=$((SECONDS + wait_seconds))
    shift
    until "$@" >/dev/null 2>&1; do
        if ! is_running || [ $SECONDS -ge $deadline ]; then
            tail -n 30 "$dir"/*.log >&2 || true
            is_running || fail "ended before it was $what"
            fail "not $what after $wait_seconds seconds"
        fi
        sleep 0.2
    done
}
