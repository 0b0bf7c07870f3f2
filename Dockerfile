FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /opt/gms

FROM debian:bookworm-slim
# The authorities are for identity servers and peers.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10001 gms \
    && install --directory --owner gms --mode 700 /var/lib/gms
COPY --from=build /opt/gms/bin/gms /usr/local/bin/gms
USER 10001
WORKDIR /var/lib/gms
ENV GMS_DATA_DIR=/var/lib/gms GMS_LISTEN=0.0.0.0:8080 GMS_LOG_FORMAT=json
VOLUME /var/lib/gms
EXPOSE 8080
# With TLS, this needs GMS_SERVER and GMS_CA, and perhaps GMS_CERT and GMS_KEY.
HEALTHCHECK --interval=10s --timeout=15s CMD ["gms", "ready"]
ENTRYPOINT ["gms"]
