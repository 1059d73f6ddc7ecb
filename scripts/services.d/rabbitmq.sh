# shellcheck shell=bash disable=SC2154
# One RabbitMQ node, with a port mapper of its own.

port=$((base + 2))
# Debian's /usr/sbin/rabbitmq-server is a wrapper that insists on the system's user and folders.
PATH=/usr/lib/rabbitmq/bin:$PATH

url() {
    if $tls; then echo "amqps://nexxus:$password@localhost:$port/%2f"; else echo "amqp://guest:guest@127.0.0.1:$port/%2f"; fi
}

install_service() { need rabbitmq-server rabbitmq-server; }

configure() {
    echo "log.console = true"
    echo "log.file = false"
    if $tls; then
        cat <<END
listeners.tcp = none
listeners.ssl.1 = 127.0.0.1:$port
ssl_options.cacertfile = $certificates/ca.pem
ssl_options.certfile = $certificates/cert.pem
ssl_options.keyfile = $certificates/key.pem
ssl_options.verify = verify_none
default_user = nexxus
default_pass = $password
END
    else
        echo "listeners.tcp.1 = 127.0.0.1:$port"
    fi
}

name_node() {
    local on_loopback='-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}'
    export HOME=$dir ERL_EPMD_PORT=$((port + 1)) RABBITMQ_DIST_PORT=$((port + 2))
    export RABBITMQ_NODENAME=nexxus$port@localhost RABBITMQ_MNESIA_BASE=$dir/data RABBITMQ_LOG_BASE=$dir/log
    export RABBITMQ_CONFIG_FILE=$dir/rabbitmq.conf RABBITMQ_ENABLED_PLUGINS_FILE=$dir/plugins
    export RABBITMQ_CTL_ERL_ARGS=$on_loopback
    # Erlang's schedulers spin while idle unless told not to, which starves a small machine.
    export RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS="$on_loopback +sbwt none +sbwtdcpu none +sbwtdio none"
}

list_queues() {
    name_node
    timeout 120 rabbitmqctl --quiet list_queues name messages --no-table-headers
}

start_service() {
    configure >rabbitmq.conf
    name_node
    launch epmd "$ERL_EPMD_PORT" epmd -address 127.0.0.1
    wait_until "mapping ports" port_is_open "$ERL_EPMD_PORT"
    launch server "$port" rabbitmq-server
}

# The listener opens last, after the queues have been recovered.
is_ready() { port_is_open "$port"; }
