# shellcheck shell=bash disable=SC2154
# A Podman of its own, and the images of deploy/stand-ins.

podman_processes=()

install_stand_in_sources() {
    [ "$(id -u)" = 0 ] || fail "--stand-ins needs root"
    scripts/packages podman runc netavark aardvark-dns iptables iproute2 busybox-static \
        rabbitmq-server redis-server postgresql
    NEXXUS_SERVICES_SEARCH=elasticsearch-8 scripts/services --own install elasticsearch
    scripts/deploy-tools >/dev/null
}

start_podman() {
    ip link set lo up
    # Every Podman on a machine would otherwise share one DNS server, in whichever network started it.
    mount --mkdir --types tmpfs podman /run/containers
    mount --mkdir --types tmpfs podman /run/netns
    PATH=$(scripts/deploy-tools):$PATH
    export CONTAINERS_CONF=$scratch/containers.conf CONTAINERS_STORAGE_CONF=$scratch/storage.conf
    export DOCKER_HOST=unix://$scratch/podman.sock DOCKER_CONFIG=$scratch DOCKER_BUILDKIT=0
    cat >"$CONTAINERS_CONF" <<END
[containers]
default_ulimits = ["nofile=20000:20000", "nproc=4096:4096"]
http_proxy = false
[network]
network_backend = "netavark"
network_config_dir = "$scratch/networks"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "$scratch/engine"
END
    printf '[storage]\ndriver = "overlay"\ngraphroot = "%s/storage"\nrunroot = "%s/run"\n' "$scratch" "$scratch" \
        >"$CONTAINERS_STORAGE_CONF"
    podman system service --time 0 "$DOCKER_HOST" 2>"$scratch/podman.log" &
    podman_processes+=($!)
    eventually "Podman listens" test -S "$scratch/podman.sock"
    run_health_checks &
    podman_processes+=($!)
}

# Podman leaves the timing of health checks to systemd, which need not be there.
run_health_checks() {
    local container
    while sleep 3; do
        for container in $(podman ps --quiet --filter health=starting --filter health=unhealthy); do
            podman healthcheck run "$container" >/dev/null 2>&1 || true
        done
    done
}

stop_podman() {
    [ ${#podman_processes[@]} -gt 0 ] || return 0
    podman rm --all --force --time 0 >/dev/null
    kill "${podman_processes[@]}"
    wait "${podman_processes[@]}"
    findmnt --list --noheadings --output TARGET | grep "^$scratch/" | sort --reverse | xargs --no-run-if-empty umount
}

# add_files PATH...: copies files and folders of this machine into $root, with the libraries that they load.
add_files() {
    local library
    tar -C / -c "${@#/}" | tar -C "$root" -x
    for library in $(find "$@" -type f \( -perm -u+x -o -name '*.so*' \) -exec ldd {} + 2>/dev/null |
        grep -oP '\s\K/\S+(?= \(0x)' | sort -u); do
        [ -e "$root$library" ] || install -D "$library" "$root$library"
    done
}

add_programs() {
    local name
    for name in "$@"; do
        add_files "$(realpath "/usr/bin/$name")"
        [ -e "$root/usr/bin/$name" ] || ln -s "$(realpath "/usr/bin/$name")" "$root/usr/bin/$name"
    done
}

import_root() { tar -C "$root" -c . | podman import --quiet - "localhost/stand-in-$1" >/dev/null; }

build_stand_ins() {
    step "stand-in images"
    local root=$scratch/root context=$scratch/context folder java postgres image

    # Like Debian's slim image, the base has a shell, the core utilities and the C library, and no curl.
    install -d "$root"/{etc,usr/{bin,lib,lib64,local/bin}}
    install -d -m 1777 "$root/tmp"
    for folder in bin lib lib64; do ln -s "usr/$folder" "$root/$folder"; done
    echo root:x:0:0::/root:/bin/sh >"$root/etc/passwd"
    echo root:x:0: >"$root/etc/group"
    add_programs sh bash cat chmod chown env grep id install ls mv od rm sed sleep stat sync tr
    add_files /etc/ssl/certs/ca-certificates.crt /usr/lib/*-linux-gnu/lib{gcc_s,m}.so.*
    import_root base

    java=$(dirname "$(dirname "$(realpath "$(command -v java)")")")
    postgres=$(find /usr/lib/postgresql -mindepth 1 -maxdepth 1 | sort --version-sort | tail -n 1)
    add_programs awk basename curl cut df dirname hostname mkdir readlink redis-cli redis-server uname
    add_files "$java" /etc/java-* /usr/lib/{erlang,rabbitmq,locale} /usr/bin/{erl,epmd} \
        "$postgres"/{bin,lib/{dict_snowball,plpgsql}.so} /usr/share/{postgresql,zoneinfo}
    install -d "$root/opt"
    ln -s "$java" "$root/opt/java"
    ln -s "$postgres"/bin/{initdb,pg_isready,postgres} "$root/usr/local/bin/"
    echo postgres:x:70:70::/var/lib/postgresql:/bin/sh >>"$root/etc/passwd"
    import_root services

    cp -r deploy/stand-ins "$context"
    find "$binaries" -maxdepth 1 -type f -executable -name 'nexxus*' -exec install -D -t "$context/built" {} +
    unzip -q "${NEXXUS_SERVICES_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/nexxus}"/elasticsearch-8.*.zip -d "$context"
    mv "$context"/elasticsearch-8.* "$context/elasticsearch"
    mkdir "$context/elasticsearch/data"
    cp "$(command -v caddy)" "$context/"
    cp /bin/busybox "$context/wget"
    for image in base rust elasticsearch rabbitmq redis postgres caddy; do
        podman build --quiet --pull-never --format docker --network host --target "$image" \
            --tag "localhost/stand-in/$image" "$context" >/dev/null
        export "${image^^}_IMAGE=localhost/stand-in/$image"
    done
    export ELASTICSEARCH_HEAP=512m
}
