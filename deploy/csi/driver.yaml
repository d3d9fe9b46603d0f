apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: pnfs-mount.csi
spec:
  attachRequired: false
  # The plugin applies a pod's fsGroup itself. kubelet would change the group of every file in the export.
  fsGroupPolicy: None
  # With inline volumes, anyone who may write a pod could choose what root mounts.
  volumeLifecycleModes: [Persistent]
