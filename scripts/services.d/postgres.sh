# shellcheck shell=bash disable=SC2034,SC2154
# One PostgreSQL server.

port=$((base + 7))
stop_signal=INT
# Its children are not in its process group. QUIT ends them all without a checkpoint, as a crash does.
kill_signal=QUIT

# Debian keeps the server's programs off the PATH.
find_programs() {
    for folder in /usr/lib/postgresql/*/bin; do
        [ ! -x "$folder/initdb" ] || PATH=$folder:$PATH
    done
}
find_programs

url() {
    if $tls; then
        echo "postgres://postgres:$password@localhost:$port/postgres?sslmode=require"
    else
        echo "postgres://postgres@127.0.0.1:$port/postgres"
    fi
}

install_service() {
    need initdb postgresql
    find_programs
}

start_service() {
    local login=(--auth trust) secure=()
    if $tls; then
        echo "$password" >password
        install -m 600 "$certificates"/{key,cert}.pem .
        login=(--auth scram-sha-256 --pwfile password)
        secure=(-c ssl=on -c "ssl_cert_file=$dir/cert.pem" -c "ssl_key_file=$dir/key.pem")
    fi
    hand_over
    if [ ! -f data/PG_VERSION ]; then
        "${unprivileged[@]}" initdb --pgdata data --username postgres --encoding UTF8 --locale C --no-sync \
            "${login[@]}" >initdb.log 2>&1 || fail "initdb failed: $(cat initdb.log)"
    fi
    launch server "$port" "${unprivileged[@]}" postgres -D "$dir/data" -p "$port" -h 127.0.0.1 -k '' \
        -c max_connections=500 "${secure[@]}"
}

is_ready() { pg_isready --host 127.0.0.1 --port "$port" --username postgres; }
