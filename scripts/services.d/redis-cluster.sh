# shellcheck shell=bash disable=SC2154
# A Redis Cluster of three masters with a replica each.

# shellcheck source=scripts/services.d/redis-node.sh
. "$parts/redis-node.sh"

mapfile -t ports < <(seq $((base + 10)) $((base + 15)))

url() { for port in "${ports[@]}"; do node_url "$port"; done | paste -sd,; }

start_service() {
    for port in "${ports[@]}"; do
        start_node "$port" --cluster-enabled yes --cluster-port $((port + 10)) \
            --cluster-node-timeout 5000 --repl-diskless-sync-delay 0
    done
    for port in "${ports[@]}"; do
        wait_until "answering on $port" answers "$port"
    done
    if [ ! -f formed ]; then
        cli --cluster create "${ports[@]/#/127.0.0.1:}" --cluster-replicas 1 --cluster-yes >create.log 2>&1 ||
            fail "could not form the cluster: $(cat create.log)"
        touch formed
    fi
}

has_role() { [[ $(cli -p "$1" role) == "$2"* ]]; }

# A failover is only accepted once every node knows the replicas and these have caught up.
is_ready() {
    local port
    for port in "${ports[@]}"; do
        [[ $(cli -p "$port" cluster info) == *cluster_state:ok* ]] || return 1
        [ "$(cli -p "$port" cluster nodes | grep -c slave)" = 3 ] || return 1
        [[ $(cli -p "$port" info replication) != *master_link_status:down* ]] || return 1
    done
}

take_over() {
    has_role "$1" master && return
    cli -p "$1" cluster failover
    return 1
}

fail_over() {
    local replicas=()
    wait_until "ready" is_ready
    for port in "${ports[@]}"; do
        has_role "$port" master || replicas+=("$port")
    done
    for port in "${replicas[@]}"; do
        wait_until "led by $port" take_over "$port"
        wait_until "ready" is_ready
    done
}
