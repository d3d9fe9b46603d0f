# Part of `lab`: a small Debian root in $CACHE, which the tests boot with systemd and import into podman.

# A host, what deploy/Dockerfile installs, and a compiler for its first stage.
ROOT_PACKAGES=systemd,systemd-sysv,dbus,procps,fuse3,libisal2,libgssapi-krb5-2,ca-certificates,gcc,libc6-dev

has_debian_root() { [ "$(cat "$CACHE/debian/.packages" 2>/dev/null)" = "$ROOT_PACKAGES" ]; }

make_debian_root() {
  local tree=$CACHE/debian mirror
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Codename: bookworm' | sed -n 1p)
  rm -rf "$tree"
  mkdir -p "$tree/etc/dpkg/dpkg.cfg.d"
  printf '%s\n' force-unsafe-io 'path-exclude=/usr/share/'{doc,locale,man}'/*' >"$tree/etc/dpkg/dpkg.cfg.d/lab"
  # In a namespace, so that a failure leaves nothing mounted in the cache.
  unshare --mount debootstrap --variant=minbase --include="$ROOT_PACKAGES" bookworm "$tree" $mirror >/dev/null
  # It runs with no network, where apt must be content with what is installed.
  rm -rf "$tree"/etc/apt/sources.list "$tree"/var/cache/apt/archives/*.deb "$tree"/var/lib/apt/lists/*
  echo "$ROOT_PACKAGES" >"$tree/.packages"
}
