# shellcheck shell=bash disable=SC2154
# What the three Redis services share.

install_service() { need redis-server redis-server; }

node_url() {
    if $tls; then echo "rediss://:$password@localhost:$1"; else echo "redis://127.0.0.1:$1"; fi
}

cli() {
    local secure=()
    ! $tls || secure=(--tls --cacert "$certificates/ca.pem" --pass "$password" --no-auth-warning)
    timeout 60 redis-cli "${secure[@]}" "$@"
}

answers() { [ "$(cli -p "$1" ping)" = PONG ]; }

# start_node PORT OPTION...
start_node() {
    local port=$1 listen=(--port "$1")
    shift
    if $tls; then
        listen=(--port 0 --tls-port "$port" --tls-auth-clients no --tls-cluster yes --tls-replication yes
            --tls-cert-file "$certificates/cert.pem" --tls-key-file "$certificates/key.pem"
            --tls-ca-cert-file "$certificates/ca.pem" --requirepass "$password" --masterauth "$password")
    fi
    mkdir -p "$dir/$port"
    launch "$port" "$port" redis-server "${listen[@]}" --bind 127.0.0.1 --dir "$dir/$port" --save '' "$@"
}
