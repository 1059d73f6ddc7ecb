//! An MQTT worker of a cluster.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    nexxus::block_on(nexxus::Builder::new().run(nexxus::Program::Mqtt))
}
