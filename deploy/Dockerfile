# From the repository's root: docker build -f deploy/Dockerfile -t cellgate .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked --bin cellgate && strip target/dist/cellgate

FROM debian:bookworm-slim
RUN useradd --uid 65532 --user-group --no-log-init --create-home --home-dir /var/lib/cellgate cellgate
# For OIDC issuers, object stores and external cells.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/dist/cellgate /usr/local/bin/
USER 65532:65532
WORKDIR /var/lib/cellgate
EXPOSE 8980
ENTRYPOINT ["cellgate"]
# For TLS, mount a certificate and its key, and name them in CELLGATE_TLS_CERT and CELLGATE_TLS_KEY.
CMD ["serve", "--listen", "0.0.0.0:8980", "--ops-listen", "0.0.0.0:8971"]
