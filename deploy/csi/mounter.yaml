# Runs the daemons of the mounts. Leave this out on nodes that run pnfs-mount-csi.service instead.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: pnfs-mount-mounter
  namespace: kube-system
spec:
  # Open files are lost if this pod and the plugin's are gone together. To upgrade, delete it after the plugin's rollout.
  updateStrategy: { type: OnDelete }
  selector:
    matchLabels: { app.kubernetes.io/name: pnfs-mount-mounter }
  template:
    metadata:
      labels: { app.kubernetes.io/name: pnfs-mount-mounter }
    spec:
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      # Servers then see the node's address, and a source port below 1024.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      nodeSelector: { kubernetes.io/os: linux }
      tolerations:
        - operator: Exists
      containers:
        - name: mounter
          image: pnfs-mount:0.1.0
          args: [csi-mounter, --metrics, "9811"]
          env:
            # On the node, for the next pod to find what was mounted. It holds the volumes' secrets, and /run is in memory.
            - { name: PNFS_MOUNT_RUNTIME_DIR, value: /run/pnfs-mount-csi/runtime }
            # The holder in the plugin's pod, which keeps the mounts open while this pod is replaced.
            - { name: PNFS_MOUNT_HOLDER, value: "unix:///run/pnfs-mount-csi/holder.sock" }
          ports:
            - { name: metrics, containerPort: 9811 }
          # Room for a few busy volumes. There is no limit, because a kill would pause every mount of the node.
          resources:
            requests: { cpu: 250m, memory: 768Mi }
          securityContext: { privileged: true }
          volumeMounts:
            - { name: pods, mountPath: /var/lib/kubelet/pods, mountPropagation: Bidirectional }
            - { name: mounter, mountPath: /run/pnfs-mount-csi }
            - { name: logs, mountPath: /var/log }
            # For block and SCSI layouts, whose disks may be attached after this pod starts.
            - { name: devices, mountPath: /dev }
      volumes:
        - name: pods
          hostPath: { path: /var/lib/kubelet/pods, type: Directory }
        - name: mounter
          hostPath: { path: /run/pnfs-mount-csi, type: DirectoryOrCreate }
        - name: logs
          hostPath: { path: /var/log/pnfs-mount, type: DirectoryOrCreate }
        - name: devices
          hostPath: { path: /dev, type: Directory }
