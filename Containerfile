# An image with nothing but parkd, its C libraries and the root certificates. docs/containers.md explains it.
ARG BUILDER=docker.io/library/rust:1.95-bookworm

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin parkd \
    && install -D -s target/release/parkd /image/usr/bin/parkd \
    && ldd /image/usr/bin/parkd | grep -o '/[^ ]*' | xargs cp --parents --dereference -t /image \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
    && mkdir /data

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
ENV PATH=/usr/bin PARKD_LISTEN=0.0.0.0:6001
EXPOSE 6001
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["parkd", "health"]
ENTRYPOINT ["parkd"]
CMD ["serve"]
