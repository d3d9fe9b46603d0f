# Part of `lab`: Debian's tgt, a second iSCSI target. It runs on the host, and listens on the host's loopback.

TGT_CLONE_HOST=$NET.18

beside_tgt() { TGT_IPC_SOCKET=$STATE/$1.socket "${@:2}"; } # JOB COMMAND...

start_tgt() { # JOB ADDRESS IMAGE
  local configure=(beside_tgt "$1" tgtadm --lld iscsi --tid 1)
  beside_tgt "$1" spawn "$1" env "LD_PRELOAD=$STATE/tgt-shim.so" "TGT_STALL=$STATE/stall" \
    tgtd --foreground --iscsi "portal=$2:3260"
  wait_for "$1" "${configure[@]}" --mode target --op new --targetname $ISCSI_TARGET
  "${configure[@]}" --mode logicalunit --op new --lun 1 --backing-store "$3"
  "${configure[@]}" --mode target --op bind --initiator-address ALL
}

# The clone is what copying a whole storage host gives: the same contents, designators and target name.
start_tgt_targets() {
  cc -O2 -shared -fPIC -o "$STATE/tgt-shim.so" "$HERE/tgt-shim.c"
  cp --sparse=always "$STATE/disk.img" "$STATE/clone.img"
  start_tgt target $ADDRESS "$STATE/disk.img"
  start_tgt clone $TGT_CLONE_HOST "$STATE/clone.img"
}

print_tgt_endpoints() {
  echo "ISCSI_URL=iscsi://$ADDRESS:3260/$ISCSI_TARGET/1"
  echo "CLONE_URL=iscsi://$TGT_CLONE_HOST:3260/$ISCSI_TARGET/1"
  echo "CLONE_IMAGE=$STATE/clone.img"
  echo "TGT_STALL=$STATE/stall"
}
