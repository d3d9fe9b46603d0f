# An export as a volume, and the claim that pods name. The plugin is in csi/.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: nas1-export
spec:
  # Kubernetes needs a size. Nothing enforces it.
  capacity: { storage: 1Ti }
  accessModes: [ReadWriteMany]
  persistentVolumeReclaimPolicy: Retain
  mountOptions: [nconnect=4]
  csi:
    driver: pnfs-mount.csi
    # Any name that no other volume has.
    volumeHandle: nas1-export
    volumeAttributes:
      source: "nas1:/export"
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: nas1-export
spec:
  accessModes: [ReadWriteMany]
  storageClassName: ""
  volumeName: nas1-export
  resources:
    requests: { storage: 1Ti }
