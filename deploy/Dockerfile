# From the top of the checkout: docker build -f deploy/Dockerfile -t muster .
FROM rust:1.95.0-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:12.12-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/muster /usr/local/bin/
RUN useradd --system --uid 10001 --user-group muster && install -d -o muster -g muster -m 700 /var/lib/muster
USER 10001:10001
# Off loopback, muster does not start without MUSTER_API_TOKEN or MUSTER_API_TOKEN_FILE.
ENV MUSTER_DATA=/var/lib/muster MUSTER_LISTEN=0.0.0.0:7410
VOLUME /var/lib/muster
EXPOSE 7410 7411
HEALTHCHECK --start-period=5m CMD ["muster", "status"]
ENTRYPOINT ["muster"]
CMD ["serve"]
