# docs/container.md explains how to build and run this image.

# Both stages need the same Node and the same Debian, because SQLite's module is native code.
ARG NODE_VERSION=22

# The full image has Python, make and a C++ compiler, which a Node before 22.14 may need to compile SQLite.
FROM node:${NODE_VERSION}-bookworm AS build
WORKDIR /opt/leasehold
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY . .
RUN node scripts/setup.js && npm prune --omit=dev --ignore-scripts

FROM node:${NODE_VERSION}-bookworm-slim
COPY --from=build /opt/leasehold/package.json /opt/leasehold/
COPY --from=build /opt/leasehold/node_modules /opt/leasehold/node_modules
COPY --from=build /opt/leasehold/proto /opt/leasehold/proto
COPY --from=build /opt/leasehold/dist /opt/leasehold/dist
RUN ln -s /opt/leasehold/dist/src/cli/main.js /usr/local/bin/leasehold && install -d -o 1000 -g 1000 -m 700 /data

# This is the base image's user `node`. Kubernetes needs the number to check that the user is not root.
USER 1000:1000
# The default store is ./leasehold.db, so it is kept in the volume.
WORKDIR /data
VOLUME /data
ENV LEASEHOLD_HOST=0.0.0.0
EXPOSE 8123 8124

HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
  CMD node -e "fetch('http://127.0.0.1:${LEASEHOLD_HTTP_PORT:-8124}/readyz').then(({ ok }) => process.exit(ok ? 0 : 1))"

# With no shell in between, the server is PID 1 and handles SIGTERM and SIGHUP itself.
ENTRYPOINT ["leasehold"]
CMD ["serve"]
