# shellcheck shell=bash disable=SC2154
# A Redis that has every write on disk before it answers, as one that holds the queues must.

# shellcheck source=scripts/services.d/redis-node.sh
. "$parts/redis-node.sh"

url() { node_url $((base + 6)); }
start_service() { start_node $((base + 6)) --appendonly yes --appendfsync always; }
is_ready() { answers $((base + 6)); }
