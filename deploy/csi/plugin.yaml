# What kubelet talks to. It mounts nothing, and can be restarted or upgraded at any time.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: pnfs-mount-plugin
  namespace: kube-system
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: pnfs-mount-plugin }
  template:
    metadata:
      labels: { app.kubernetes.io/name: pnfs-mount-plugin }
    spec:
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      nodeSelector: { kubernetes.io/os: linux }
      tolerations:
        - operator: Exists
      containers:
        - name: plugin
          image: pnfs-mount:0.1.0
          args: [csi]
          env:
            - { name: CSI_ENDPOINT, value: "unix:///csi/csi.sock" }
            - { name: PNFS_MOUNT_MOUNTER, value: "unix:///run/pnfs-mount-csi/mounter.sock" }
            - name: PNFS_MOUNT_NODE_ID
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
          resources:
            requests: { cpu: 10m, memory: 96Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: plugin, mountPath: /csi }
            - { name: mounter, mountPath: /run/pnfs-mount-csi }
        # Keeps the mounts open while the mounter's pod is replaced. Not needed on nodes that run pnfs-mount-csi.service.
        - name: holder
          image: pnfs-mount:0.1.0
          args: [holder, "unix:///run/pnfs-mount-csi/holder.sock"]
          resources:
            requests: { cpu: 10m, memory: 64Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: mounter, mountPath: /run/pnfs-mount-csi }
        - name: registrar
          image: registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.13.0
          args:
            - --csi-address=/csi/csi.sock
            - --kubelet-registration-path=/var/lib/kubelet/plugins/pnfs-mount.csi/csi.sock
          resources:
            requests: { cpu: 10m, memory: 32Mi }
          volumeMounts:
            - { name: plugin, mountPath: /csi }
            - { name: registration, mountPath: /registration }
      volumes:
        - name: plugin
          hostPath: { path: /var/lib/kubelet/plugins/pnfs-mount.csi, type: DirectoryOrCreate }
        - name: mounter
          hostPath: { path: /run/pnfs-mount-csi, type: DirectoryOrCreate }
        - name: registration
          hostPath: { path: /var/lib/kubelet/plugins_registry, type: Directory }
