# shellcheck shell=bash disable=SC2154
# One node of Elasticsearch or OpenSearch, from the small distribution published for tests.

port=$base
case ${NEXXUS_SERVICES_SEARCH:-elasticsearch-8} in
elasticsearch-8) product=elasticsearch version=8.19.4 java_needed=17 prefix=ES ;;
elasticsearch-9) product=elasticsearch version=9.1.4 java_needed=21 prefix=ES ;;
opensearch) product=opensearch version=2.19.6 java_needed=17 prefix=OPENSEARCH ;;
*) fail "NEXXUS_SERVICES_SEARCH must be elasticsearch-8, elasticsearch-9 or opensearch" ;;
esac
archive=$cache/$product-$version.zip
home=$dir/$product-$version

url() {
    if $tls; then echo "https://elastic:$password@localhost:$port"; else echo "http://127.0.0.1:$port"; fi
}

install_service() {
    need curl curl
    need unzip unzip
    need java default-jre-headless
    [ ! -f "$archive" ] || return 0
    need mvn maven
    mkdir -p "$cache"
    local partial
    partial=$(mktemp -d "$cache/partial.XXXXXX")
    if (cd "$partial" && timeout 900 mvn --quiet --batch-mode dependency:copy -DoutputDirectory=. \
        "-Dartifact=org.$product.distribution.integ-test-zip:$product:$version:zip" >&2); then
        mv "$partial"/*.zip "$archive"
    fi
    rm -rf "$partial"
    [ -f "$archive" ] || fail "could not download $product $version"
}

find_java() {
    local candidate major
    for candidate in "${JAVA_HOME:-}" "$(dirname "$(dirname "$(realpath "$(command -v java)")")")" /usr/lib/jvm/*; do
        major=$(sed -n 's/^JAVA_VERSION="\([0-9]*\).*/\1/p' "$candidate/release" 2>/dev/null) || continue
        if [ "${major:-0}" -ge "$java_needed" ] && "${unprivileged[@]}" test -x "$candidate/bin/java"; then
            echo "$candidate"
            return
        fi
    done
    fail "$product $version needs Java $java_needed or later; set JAVA_HOME"
}

configure() {
    cat <<END
discovery.type: single-node
network.host: 127.0.0.1
http.port: $port
transport.port: $((port + 1))
cluster.routing.allocation.disk.threshold_enabled: false
END
    [ "$product" = opensearch ] || echo "xpack.security.enabled: $tls"
    ! $tls || echo "xpack.security.http.ssl: {enabled: true, key: key.pem, certificate: cert.pem}"
}

start_service() {
    ! $tls || [ "$product" = elasticsearch ] || fail "this distribution of OpenSearch has no TLS"
    local java
    java=$(find_java)
    export "${prefix}_JAVA_HOME=$java"
    export "${prefix}_JAVA_OPTS=${NEXXUS_SERVICES_JAVA:--Xms512m -Xmx512m -XX:TieredStopAtLevel=1}"
    export "${prefix}_TMPDIR=$dir/tmp" HOME=$dir TMPDIR=$dir/tmp
    mkdir -p "$dir/tmp"
    [ -d "$home" ] || unzip -q "$archive" -d "$dir"
    configure >"$home/config/$product.yml"
    ! $tls || cp "$certificates"/{key,cert}.pem "$home/config/"
    hand_over
    if $tls; then
        "${unprivileged[@]}" "$home/bin/elasticsearch-keystore" add -xf bootstrap.password <<<"$password" >&2
    fi
    launch server "$port" "${unprivileged[@]}" "$home/bin/$product"
}

is_ready() {
    local trust=()
    ! $tls || trust=(--cacert "$certificates/ca.pem")
    curl --silent --fail --max-time 10 --noproxy '*' "${trust[@]}" "$(url)/_cluster/health?wait_for_status=yellow&timeout=5s"
}
