# From the repository's root: docker build --file docker/Dockerfile --tag flagcast:0.1.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target,sharing=locked \
    CARGO_PROFILE_RELEASE_STRIP=symbols cargo build --release --locked \
    && docker/assemble-root target/release/flagcast /image

FROM scratch
LABEL org.opencontainers.image.title="flagcast" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /image/root/ /
COPY --from=build --chown=65532:65532 /image/data/ /data/
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
# Flagsmith's chart probes port 8000.
ENV LISTEN_ADDR=":8000,:8088" \
    FLAGCAST_DATA_DIR="/data" \
    PATH="/usr/local/bin"
EXPOSE 8000 8088
ENTRYPOINT ["/usr/local/bin/flagcast"]
CMD ["serve"]
