# From the repository's root: docker build -f deploy/Dockerfile --target initiator .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --workspace --exclude cuttle-tests --bins

FROM debian:bookworm-slim AS base
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
USER 65532:65532

FROM base AS initiator
COPY --from=build /src/target/release/cuttle-initiator /usr/local/bin/
ENTRYPOINT ["cuttle-initiator"]

FROM base AS transporter
COPY --from=build /src/target/release/cuttle-transporter /usr/local/bin/
ENTRYPOINT ["cuttle-transporter"]

FROM base AS api-requester
COPY --from=build /src/target/release/cuttle-api-requester /usr/local/bin/
ENTRYPOINT ["cuttle-api-requester"]

FROM base AS extractor
COPY --from=build /src/target/release/cuttle-extractor /usr/local/bin/
ENTRYPOINT ["cuttle-extractor"]

FROM base AS cli
COPY --from=build /src/target/release/cuttle /usr/local/bin/
ENTRYPOINT ["cuttle"]
