# The runtime image needs glibc and libgcc, no older than the builder's.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12

FROM ${BUILD_IMAGE} AS build
WORKDIR /build
COPY . .
RUN scripts/install build && OPENSSL_STATIC=1 cargo build --locked --release && strip target/release/arelay

FROM ${RUNTIME_IMAGE}
COPY --from=build /build/target/release/arelay /usr/local/bin/arelay
COPY deploy/arelay.toml /etc/arelay/arelay.toml
ENV ARELAY_CONFIG=/etc/arelay/arelay.toml
USER 65532:65532
EXPOSE 6543 9187
HEALTHCHECK CMD ["/usr/local/bin/arelay", "health"]
ENTRYPOINT ["/usr/local/bin/arelay"]
CMD ["run"]
