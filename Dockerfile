# The base must be Debian 12, whose Python 3.11 is the one that requirements.lock was made for.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
COPY . /src
RUN sh /src/container/install.sh application /src

FROM ${BASE}
COPY --from=build /opt/fcsc /opt/fcsc
RUN sh /opt/fcsc/install.sh system
LABEL org.opencontainers.image.title="fcsc-bids" org.opencontainers.image.licenses="MIT"
ENTRYPOINT ["/usr/local/bin/fcsc-bids"]
