# shellcheck shell=bash
# Runs the parts of scripts/test and scripts/lint, and sums them up.

results=()
failures=0

# part NAME COMMAND...: a part that fails does not stop the later ones.
part() {
    local name=$1 began=$SECONDS outcome=ok
    shift
    printf '\n== %s\n' "$name"
    if ! "$@"; then
        outcome=FAILED
        failures=$((failures + 1))
    fi
    results+=("$(printf '%-18s %-7s %4d s' "$name" "$outcome" $((SECONDS - began)))")
}

# The names of the executables in a folder.
executables() { find "$1" -maxdepth 1 -type f -perm -u+x | sed 's|.*/||' | sort; }

# choose_parts NAME...: sets $chosen to those named, or to all of $parts.
# shellcheck disable=SC2034,SC2154
choose_parts() {
    chosen=("$@")
    [ $# -gt 0 ] || chosen=("${parts[@]}")
    for name in "$@"; do
        if [[ " ${parts[*]} " != *" $name "* ]]; then
            echo "usage: $0 [PART...], where the parts are: ${parts[*]}" >&2
            exit 2
        fi
    done
}

sum_up() {
    printf '\n== summary\n'
    printf '%s\n' "${results[@]}"
    [ "$failures" = 0 ]
}
