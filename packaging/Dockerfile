# From the repository's root:  docker build -f packaging/Dockerfile -t bucketgate .
# Untested: no container engine has built or run this file. docs/operations.md says how to run the image.

FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends cmake
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out && strip /out/bin/bucketgate

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 bucketgate \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/bucketgate --shell /usr/sbin/nologin bucketgate \
    && install -d -o bucketgate -g bucketgate /data \
    && install -d -o bucketgate -g bucketgate -m 0700 /var/lib/bucketgate
COPY --from=build /out/bin/bucketgate /usr/local/bin/
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
VOLUME ["/data", "/var/lib/bucketgate"]
EXPOSE 9000 9001
ENTRYPOINT ["/usr/local/bin/bucketgate"]
CMD ["serve", "/data", "--state", "/var/lib/bucketgate", "--listen", "0.0.0.0:9000", "--admin-listen", "0.0.0.0:9001"]
