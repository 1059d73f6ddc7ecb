# shellcheck shell=bash disable=SC2154
# The checks on the stack that $stack names.

roles=(api writer transport-manager websocket)
watchers=()
is_up=false

check_stack() {
    local front=api
    [ "$stack" != sqlite ] || front=nexxus

    step "$stack: up"
    is_up=true
    compose up --detach --wait
    check_exposure
    NEXXUS_ADMIN_KEY=$(admin_key)
    export NEXXUS_ADMIN_KEY
    compose exec -T "$front" nexxus app apply - <examples/tasks.json

    step "$stack: scenarios"
    NEXXUS_TEST_URL=$NEXXUS_URL NEXXUS_TEST_ADMIN_KEY=$NEXXUS_ADMIN_KEY \
        cargo test --package nexxus-tests --test scenarios -- --ignored ::external --test-threads 4

    if [ "$stack" = sqlite ]; then
        check_crash nexxus
    else
        step "$stack: two of each role"
        compose up --detach --wait --no-recreate --scale={api,writer,transport-manager,websocket}=2
        eventually "eight nodes have joined" has_nodes 8
        check_crash "${roles[@]}"
    fi

    step "$stack: a program that ends is started again"
    local container restarts
    container=$(compose ps --quiet "$front" | sed -n 1p)
    restarts=$("$engine" inspect --format '{{.RestartCount}}' "$container")
    "$engine" exec "$container" sh -c 'kill 1'
    eventually "it has restarted" has_restarted "$container" "$restarts"

    step "$stack: down and up"
    eventually "it serves" client query task --count
    client export task "$scratch/before.jsonl"
    compose down
    compose up --detach --wait
    [ "$(admin_key)" = "$NEXXUS_ADMIN_KEY" ] || fail "the admin key changed"
    client export task "$scratch/after.jsonl"
    cmp "$scratch/before.jsonl" "$scratch/after.jsonl"
    write_tasks 201 201
    eventually "a new write is stored" has_tasks 201
    [ "$stack" = sqlite ] || check_new_admin_key
}

compose() {
    local file=deploy/compose.$stack.yaml
    [ "$stack" != elasticsearch ] || file=compose.yaml
    "${compose_program[@]}" --progress quiet --project-name "nexxus-check-$stack" --file "$file" "$@"
}

client() { "$binaries/nexxus" "$@"; }

admin_key() {
    if [ "$stack" = sqlite ]; then
        compose exec -T nexxus cat /data/admin-key
    else
        compose exec -T api cat /secrets/admin-key
    fi
}

call() {
    curl --silent --show-error --fail --noproxy '*' --max-time 30 \
        --header "Authorization: Bearer $NEXXUS_ADMIN_KEY" --header "nxx-app-id: tasks" "$@"
}

has_nodes() { [ "$(call "$NEXXUS_URL/admin/status" | jq '.instances | length')" = "$1" ]; }
has_tasks() { [ "$(client query task --count)" = "$1" ]; }
has_restarted() { [ "$("$engine" inspect --format '{{if .State.Running}}{{.RestartCount}}{{end}}' "$1")" -gt "$2" ]; }

check_exposure() {
    local published
    published=$(compose ps --format json | jq -r '.Publishers[]? | select(.PublishedPort > 0) | "\(.URL):\(.PublishedPort)"')
    [ "$published" = "$NEXXUS_PUBLISH" ] || fail "these ports are published: $published"
    [ "$(compose exec -T "$front" id -u)" != 0 ] || fail "Nexxus runs as root"
}

# write_tasks FIRST LAST. The key makes it safe to try again whatever became of a request.
write_tasks() {
    local number
    for number in $(seq "$1" "$2"); do
        eventually "task $number is accepted" call "$NEXXUS_URL/model/task" \
            --header "Idempotency-Key: task-$number" --json "{\"title\": \"Task $number\"}"
    done
}

# The ids in a view that `nexxus watch` printed to the file $1 are those of a fresh query.
view_equals_query() {
    diff <(client query task | jq -r .id | sort) <(jq -rn 'reduce (inputs | select(.id)) as $change ({};
        if $change.data then .[$change.id] = true else del(.[$change.id]) end) | keys[]' "$1" | sort)
}

# Kills one container of each service while writes flow to two watchers.
check_crash() {
    step "$stack: kill one of: $*"
    local view service victims=() writing
    for view in "$scratch"/view-{1,2}; do
        "$binaries/nexxus" watch task >"$view" &
        watchers+=($!)
        eventually "a watcher is live" grep -q '"live"' "$view"
    done
    for service in "$@"; do
        victims+=("$(compose ps --quiet "$service" | sed -n 1p)")
    done
    write_tasks 1 50
    write_tasks 51 150 &
    writing=$!
    "$engine" kill "${victims[@]}" >/dev/null
    # With no second container to take over, the same one must come back.
    [ "$stack" != sqlite ] || "$engine" start "${victims[@]}" >/dev/null
    wait $writing
    write_tasks 151 200
    eventually "each task is stored once" has_tasks 200
    for view in "$scratch"/view-{1,2}; do
        eventually "a watcher's view equals its query" view_equals_query "$view"
    done
    stop_watchers
}

# As docs/operations.md describes it.
check_new_admin_key() {
    step "$stack: a new admin key"
    compose run --rm -T secrets rm /secrets/nexxus/admin-key
    compose up --detach --force-recreate secrets api websocket
    eventually "the new key works" with_current_key has_tasks 201
    ! client query task --count 2>/dev/null || fail "the old admin key still works"
}

with_current_key() { NEXXUS_ADMIN_KEY=$(admin_key) "$@"; }

stop_watchers() {
    [ ${#watchers[@]} = 0 ] || kill "${watchers[@]}"
    watchers=()
}

# remove_stack STATUS: shows the logs unless the status is 0.
remove_stack() {
    $is_up || return 0
    stop_watchers
    [ "$1" = 0 ] || compose logs --tail 40 >&2
    compose down --volumes
    is_up=false
}
