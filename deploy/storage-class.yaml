# Gives each claim of this class a directory of its own in nas1:/export.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: pnfs
provisioner: pnfs-mount.csi
parameters:
  server: nas1
  share: /export
  subDir: ${pvc.metadata.namespace}/${pvc.metadata.name}
  mountPermissions: "0770"
  onDelete: archive
mountOptions: [nconnect=4]
