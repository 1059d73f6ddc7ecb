# Every Nexxus binary in one image. From the repository's root: docker build -f deploy/Dockerfile .
ARG RUST_IMAGE=rust:1.95-slim-trixie
ARG BASE_IMAGE=debian:13-slim

FROM ${RUST_IMAGE} AS build
WORKDIR /source
COPY . .
# The caches keep downloaded and compiled dependencies, so a rebuild compiles only what changed.
RUN --mount=type=cache,id=nexxus-registry,target=/usr/local/cargo/registry \
    --mount=type=cache,id=nexxus-target,target=/cache,sharing=locked \
    cargo install --locked --path server --target-dir /cache --root /installed

FROM ${BASE_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /installed/bin/ /usr/local/bin/
COPY --chmod=755 deploy/make-secrets /usr/local/bin/
RUN install -d -m 700 -o 10001 -g 10001 /data
USER 10001:10001
WORKDIR /data
ENV NEXXUS_HOST=0.0.0.0 NEXXUS_PORT=8080 NEXXUS_DATA=/data
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=6s --start-period=120s --retries=3 CMD ["nexxus", "healthcheck"]
CMD ["nexxus", "serve"]
