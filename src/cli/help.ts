export const MOUNT_HELP = `
Main mount options (docs/options.md has them all, and most of nfs(5) works):
  layouts=A:B       which layout types to use, best first: scsi, block, flexfiles, files, objects; or none
  device=PATH       a disk or image for block and SCSI layouts; a glob, and may be repeated
  iscsi=URL         a LUN, as iscsi://host[:port]/target/lun; may be repeated
  smallfile=BYTES   files no larger go through the server (32768 with block and scsi, else 0)
  allow_other       let every user in, each as themselves
  ro, port=N, vers=4.1, nconnect=N, soft, timeo=N, retry=MINUTES, bg, actimeo=N, logfile=PATH

Examples:
  pnfs-mount demo                                 try it, with no server of your own
  pnfs-mount doctor nas1:/export                  will my I/O go direct?
  pnfs-mount nas1:/export /mnt                    mount; undo with pnfs-mount umount /mnt
  pnfs-mount nas1:/export /mnt -o device=/dev/sdb,allow_other
  pnfs-mount status /mnt --watch                  see where the bytes and the time go
  pnfs-mount layout /mnt/big.iso                  see where a file's bytes live

  In /etc/fstab:  nas1:/export  /mnt  pnfs  _netdev,nofail  0 0

Exit status, as for mount(8): 0 done, 1 wrong usage, 2 system error, 4 internal error, 32 failed.`;
