# The image of the sidecar, the CSI plugin and its mounter. From the root of a checkout:
#   docker build -f deploy/Dockerfile -t pnfs-mount:0.1.0 .

# Both must have the same C library. The first also needs a C compiler.
ARG BUILD_IMAGE=docker.io/library/node:24-bookworm
ARG BASE_IMAGE=docker.io/library/node:24-bookworm-slim

FROM $BUILD_IMAGE AS build
WORKDIR /opt/pnfs-mount
COPY package.json package-lock.json ./
# The test runner and the linter are most of the packages, and the build needs neither.
RUN npm pkg delete devDependencies.tap devDependencies.@biomejs/biome \
 && npm ci --ignore-scripts --no-audit --no-fund
COPY LICENSE tsconfig.json ./
COPY bin bin
COPY scripts scripts
COPY native-helpers/*.c native-helpers/*.h native-helpers/build.js native-helpers/
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM $BASE_IMAGE
# fuse3 lets a user other than root mount, and ISA-L computes parity. TLS trusts ca-certificates unless cafile= is
# given, and Kerberos needs MIT's library.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends ca-certificates fuse3 libgssapi-krb5-2 libisal2 \
 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/pnfs-mount /opt/pnfs-mount
RUN ln -s /opt/pnfs-mount/bin/pnfs-mount.js /usr/local/bin/pnfs-mount
# It handles signals and reaps orphans, so it needs no init in front of it.
ENTRYPOINT ["pnfs-mount"]
CMD ["sidecar"]
