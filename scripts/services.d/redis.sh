# shellcheck shell=bash disable=SC2154
# A Redis that keeps nothing across a restart.

# shellcheck source=scripts/services.d/redis-node.sh
. "$parts/redis-node.sh"

url() { node_url $((base + 5)); }
start_service() { start_node $((base + 5)); }
is_ready() { answers $((base + 5)); }
